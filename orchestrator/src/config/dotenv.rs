//! The `.env` format. Values are literal: keys and passwords hold `$` and `#` too often for a shell's rules.

use std::path::Path;

use anyhow::{Context, anyhow};

use super::{read_text, read_text_or_pipe, write_private};

#[derive(Debug, PartialEq)]
pub struct Line {
    pub number: usize,
    pub name: String,
    pub value: String,
}

/// An error gives the line and never the value, which may be a secret.
pub fn lines(text: &str) -> impl Iterator<Item = Result<Line, (usize, &'static str)>> {
    let lines = text.lines().map(str::trim).zip(1..).filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    lines.map(|(line, number)| parse_line(line, number).map_err(|problem| (number, problem)))
}

fn parse(text: &str) -> Result<Vec<Line>, (usize, &'static str)> {
    lines(text).collect()
}

fn parse_line(line: &str, number: usize) -> Result<Line, &'static str> {
    let (name, rest) = line.split_once('=').ok_or("write NAME=value, or start a comment with #")?;
    let name = match name.split_whitespace().collect::<Vec<_>>()[..] {
        [name] => name,
        [export, name] if export.eq_ignore_ascii_case("export") => name,
        _ => "",
    };
    if name.is_empty() || !name.chars().all(|character| character.is_ascii_alphanumeric() || character == '_') {
        return Err("a name has only letters, digits and _");
    }
    Ok(Line { number, name: name.to_ascii_uppercase(), value: parse_value(rest)? })
}

fn parse_value(rest: &str) -> Result<String, &'static str> {
    let mut characters = rest.trim_start().chars();
    let closing = match characters.next() {
        Some(quote @ ('"' | '\'')) => quote,
        Some('“') => '”',
        _ => {
            let comment = [" #", "\t#"].iter().filter_map(|start| rest.find(start)).min();
            return Ok(rest.split_at(comment.unwrap_or(rest.len())).0.trim().into());
        }
    };
    let mut value = String::new();
    loop {
        match characters.next().ok_or("the closing quote is missing")? {
            character if character == closing => break,
            '\\' if closing == '"' && characters.as_str().starts_with(['"', '\\']) => value.extend(characters.next()),
            character => value.push(character),
        }
    }
    match characters.as_str().trim().chars().next() {
        None | Some('#') => Ok(value),
        Some(_) => Err("there is text after the closing quote"),
    }
}

fn format_line(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"\n", value.replace('\\', "\\\\").replace('"', "\\\""))
}

pub fn read(path: &Path) -> anyhow::Result<Vec<Line>> {
    let text = read_text_or_pipe(path)?.unwrap_or_default();
    parse(&text).map_err(|(line, problem)| anyhow!("{}:{line}: {problem}", path.display()))
}

/// Adds lines at the end. An earlier line for the same variable becomes a comment, so that nobody edits it in vain.
pub fn save(path: &Path, variables: &[(&str, String)]) -> anyhow::Result<()> {
    let is_replaced =
        |line: &str| parse_line(line.trim(), 0).is_ok_and(|old| variables.iter().any(|(name, _)| *name == old.name));
    let mut text = String::new();
    for line in read_text(path)?.unwrap_or_default().lines() {
        text.extend([if is_replaced(line) { "# " } else { "" }, line, "\n"]);
    }
    text.extend(variables.iter().map(|(name, value)| format_line(name, value)));
    write_private(path, &text).context("the settings were not saved")
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn lines_read_as_people_write_them() {
        for (line, value) in [
            ("KEY=a$b#c", "a$b#c"),
            ("  export key = a b  # note", "a b"),
            ("KEY='a # \\n' # note", "a # \\n"),
            ("KEY=\"a\\\"b\"", "a\"b"),
            ("KEY=“a”", "a"),
            ("KEY= # unset", ""),
            ("KEY=a=b", "a=b"),
        ] {
            let expected = Line { number: 2, name: "KEY".into(), value: value.into() };
            assert_eq!(parse(&format!("# comment\n{line}\n")).unwrap(), [expected]);
        }
        for line in ["KEY", "KEY='a", "A B=c", "KEY='a' b"] {
            assert_eq!(parse(&format!("\n{line}")).unwrap_err().0, 2);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_saved_value_reads_back_the_same(value in "[a-c\"'\\\\ #$=é]{0,12}") {
            prop_assert_eq!(&parse(&format_line("KEY", &value)).unwrap()[0].value, &value);
        }

        #[test]
        fn fuzz_any_text_is_refused_by_its_line_or_has_values_that_can_be_saved_again(
            text in "(export |KEY|key_1|=|=| |\t|#| #|\"|'|“|”|\\\\|\\$|\n|\r\n|\u{feff}|\u{a0}|\u{85}|é|😀|\0|\\PC){0,14}",
        ) {
            for line in lines(&format!("KEY={text}")).chain(lines(&text)) {
                match line {
                    Ok(Line { name, value, .. }) => {
                        prop_assert_eq!(&parse(&format_line(&name, &value)).unwrap()[0].value, &value);
                    }
                    Err((number, _)) => prop_assert!((1..=text.lines().count().max(1)).contains(&number)),
                }
            }
        }
    }
}
