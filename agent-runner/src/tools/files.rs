//! The `read`, `write` and `edit` tools. They need no confinement: the sandbox is the boundary.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Read as _},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use creel_protocol::{ToolSpec, text::clip};
use serde::Deserialize;
use serde_json::json;

use super::spec;
use crate::transcript::{Image, ToolResult};

/// As base64 this stays under the 5 MB that Anthropic's API takes.
const IMAGE_BYTES: u64 = 3_700_000;
const EDIT_BYTES: u64 = 16 << 20;

#[derive(Deserialize)]
pub struct Read {
    path: PathBuf,
    offset: Option<usize>,
    limit: Option<usize>,
}

#[derive(Deserialize)]
pub struct Write {
    path: PathBuf,
    content: String,
}

#[derive(Deserialize)]
pub struct Edit {
    path: PathBuf,
    old_text: String,
    new_text: String,
    replace_all: Option<bool>,
}

pub fn specs() -> [ToolSpec; 3] {
    let string = json!({"type": "string"});
    [
        spec(
            "read",
            "Read a text file, or look at a PNG, JPEG, GIF or WebP image.",
            &["path"],
            json!({
                "path": string,
                "offset": {"type": "integer", "description": "First line, from 1"},
                "limit": {"type": "integer", "description": "Number of lines"},
            }),
        ),
        spec(
            "write",
            "Create or replace a file, with its folders.",
            &["path", "content"],
            json!({"path": string, "content": string}),
        ),
        spec(
            "edit",
            "Replace exact text in a file. It must occur once, unless replace_all is set.",
            &["path", "old_text", "new_text"],
            json!({"path": string, "old_text": string, "new_text": string, "replace_all": {"type": "boolean"}}),
        ),
    ]
}

/// Opening a pipe or a device could block every turn in the sandbox.
fn regular_size(path: &Path) -> anyhow::Result<u64> {
    let metadata = fs::metadata(path).with_context(|| format!("Cannot open {}", path.display()))?;
    ensure!(metadata.is_file(), "{} is not a regular file. Use glob or bash.", path.display());
    Ok(metadata.len())
}

pub fn read(read: &Read, room: usize) -> anyhow::Result<ToolResult> {
    let size = regular_size(&read.path)?;
    let mut reader = BufReader::new(File::open(&read.path)?);
    let start = reader.fill_buf()?;
    if let Some(media_type) = image_type(start) {
        ensure!(size <= IMAGE_BYTES, "The image has {size} bytes, and the limit is {IMAGE_BYTES}. Scale it down.");
        return Ok(ToolResult { image: image(&read.path), ..ToolResult::ok(format!("{media_type}, {size} bytes")) });
    }
    ensure!(!start.contains(&0), "This is a binary file of {size} bytes. Inspect or convert it with bash.");

    let first = read.offset.unwrap_or(1).max(1);
    for passed in 1..first {
        ensure!(reader.skip_until(b'\n')? > 0, "The file has only {} lines.", passed - 1);
    }
    let (mut text, mut number) = (String::new(), first);
    while let Some(line) = next_line(&mut reader, room)? {
        let line = clip(&line, room);
        if number > first && (text.len() + line.len() > room || Some(number - first) == read.limit) {
            text.push_str(&format!("[More follows: read on with offset {number}.]"));
            break;
        }
        text.push_str(&line);
        number += 1;
    }
    Ok(ToolResult::ok(text))
}

/// `None` unless it is an image that the model can be shown.
pub fn image(path: &Path) -> Option<Image> {
    regular_size(path).ok().filter(|size| *size <= IMAGE_BYTES)?;
    let bytes = fs::read(path).ok()?;
    Some(Image { media_type: image_type(&bytes)?.into(), base64: STANDARD.encode(bytes) })
}

/// The next line with its ending. Of a very long one, only a little more than `limit` bytes are kept.
pub fn next_line(reader: &mut impl BufRead, limit: usize) -> std::io::Result<Option<String>> {
    let mut line = Vec::new();
    reader.take(limit as u64 + 4).read_until(b'\n', &mut line)?;
    if !line.ends_with(b"\n") {
        reader.skip_until(b'\n')?;
    }
    Ok((!line.is_empty()).then(|| String::from_utf8_lossy(&line).into_owned()))
}

/// By content, because the APIs reject an image whose stated type is wrong.
fn image_type(start: &[u8]) -> Option<&'static str> {
    match start {
        [0x89, b'P', b'N', b'G', ..] => Some("image/png"),
        [0xff, 0xd8, 0xff, ..] => Some("image/jpeg"),
        [b'G', b'I', b'F', b'8', b'7' | b'9', b'a', ..] => Some("image/gif"),
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => Some("image/webp"),
        _ => None,
    }
}

pub fn write(write: &Write) -> anyhow::Result<String> {
    save(&write.path, &write.content)?;
    Ok(format!("Wrote {} bytes.", write.content.len()))
}

pub fn edit(edit: &Edit) -> anyhow::Result<String> {
    ensure!(regular_size(&edit.path)? <= EDIT_BYTES, "The file is over 16 MiB. Edit it with bash.");
    ensure!(!edit.old_text.is_empty(), "old_text is empty. To replace a whole file, use write.");
    let text = fs::read_to_string(&edit.path).context("The file is not UTF-8 text")?;
    // Models write LF whatever the file has.
    let crlf = text.contains("\r\n") && !text.contains(&edit.old_text);
    let adapt = |part: &str| if crlf { part.replace("\r\n", "\n").replace('\n', "\r\n") } else { part.into() };
    let (old, new) = (adapt(&edit.old_text), adapt(&edit.new_text));
    match text.matches(&old).count() {
        0 => bail!("old_text is not in the file. Read it, and copy the text exactly."),
        count @ 2.. if edit.replace_all != Some(true) => {
            bail!("old_text occurs {count} times. Give more of its surroundings, or set replace_all.")
        }
        count => save(&edit.path, &text.replace(&old, &new)).map(|()| format!("Replaced {count}.")),
    }
}

/// Writes beside the file and renames, so that a kill or a full disk leaves the old content whole.
fn save(path: &Path, content: &str) -> anyhow::Result<()> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let draft = path.with_file_name(format!(".{}", uuid::Uuid::new_v4().simple()));
    let saved = (|| {
        fs::create_dir_all(path.parent().unwrap_or(&path))?;
        fs::write(&draft, content)?;
        if let Ok(metadata) = fs::metadata(&path) {
            fs::set_permissions(&draft, metadata.permissions())?;
        }
        fs::rename(&draft, &path)
    })();
    saved.inspect_err(|_| drop(fs::remove_file(&draft))).with_context(|| format!("Cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(content: &str) -> (tempfile::TempDir, PathBuf) {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("new/folder/file");
        write(&Write { path: path.clone(), content: content.into() }).unwrap();
        (dir, path)
    }

    #[test]
    fn a_long_file_is_read_in_pages() {
        let (_dir, path) = file("one\ntwo\nthree\n漢漢漢漢漢漢漢漢\n");
        let page = |offset, limit| read(&Read { path: path.clone(), offset, limit }, 10).unwrap().text;
        assert_eq!(page(None, None), "one\ntwo\n[More follows: read on with offset 3.]");
        assert_eq!(page(Some(2), Some(1)), "two\n[More follows: read on with offset 3.]");
        assert_eq!(page(Some(4), None), "漢漢漢…");
    }

    #[test]
    fn an_edit_needs_one_match_and_keeps_line_endings() {
        let (_dir, path) = file("a\r\nb\r\na\r\n");
        let change = |old: &str| {
            edit(&Edit { path: path.clone(), old_text: old.into(), new_text: "x\ny".into(), replace_all: None })
        };
        assert!(change("a").unwrap_err().to_string().contains("2 times"));
        assert!(change("z").unwrap_err().to_string().contains("not in the file"));
        change("a\nb").unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), "x\r\ny\r\na\r\n");
    }
}
