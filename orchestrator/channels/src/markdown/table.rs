//! No service shows tables. A narrow one becomes aligned columns, and a wide one a paragraph for each row.

use unicode_width::UnicodeWidthStr;

use super::Mark;

/// About what a phone shows of a code block before it wraps.
const NARROW: usize = 44;

pub(super) fn layout(rows: &[Vec<String>]) -> Vec<(String, Option<Mark>)> {
    let Some((header, body)) = rows.split_first() else { return Vec::new() };
    let width =
        |column| rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.width()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..header.len()).map(width).collect();
    if body.is_empty() || widths.iter().map(|width| width + 2).sum::<usize>() <= NARROW + 2 {
        let rule: Vec<String> = widths.iter().map(|width| "-".repeat(*width)).collect();
        let lines = [header, &rule].into_iter().chain(body).map(|row| {
            let cells =
                row.iter().zip(&widths).map(|(cell, width)| format!("{cell}{}", " ".repeat(width + 2 - cell.width())));
            cells.collect::<String>().trim_end().to_owned()
        });
        return vec![(lines.collect::<Vec<_>>().join("\n"), Some(Mark::Block(String::new())))];
    }
    // Only the first row has a long heading whole, or the text would grow with the square of the table's size.
    let short: Vec<String> = header.iter().map(|name| name.chars().take(NARROW).collect()).collect();
    let names = std::iter::once(header).chain(std::iter::repeat(&short));
    let cells = names.zip(body).flat_map(|(names, row)| names.iter().zip(row).enumerate());
    let mut pieces = Vec::new();
    for (column, (name, cell)) in cells {
        if !pieces.is_empty() {
            pieces.push((if column == 0 { "\n\n" } else { "\n" }.into(), None));
        }
        pieces.push((
            if name.is_empty() { cell.clone() } else { format!("{name}: {cell}") },
            (column == 0).then_some(Mark::Bold),
        ));
    }
    pieces
}
