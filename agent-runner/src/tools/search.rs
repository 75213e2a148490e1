//! The `glob` and `grep` tools. They are built in, so they work in any image.

use std::{
    fs::File,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
};

use anyhow::ensure;
use creel_protocol::{ToolSpec, text::clip};
use globset::GlobBuilder;
use serde::Deserialize;
use serde_json::json;

use super::{files::next_line, spec};

const MAX_MATCHES: usize = 500;
/// A longer line is searched only this far.
const LINE_BYTES: usize = 1 << 20;

#[derive(Deserialize)]
pub struct Glob {
    pattern: String,
    path: Option<PathBuf>,
}

#[derive(Deserialize)]
pub struct Grep {
    pattern: String,
    path: Option<PathBuf>,
    glob: Option<String>,
}

pub fn specs() -> [ToolSpec; 2] {
    let string = json!({"type": "string"});
    [
        spec(
            "glob",
            "List files under path that match a pattern such as *.md or src/**/*.rs. Honours .gitignore.",
            &["pattern"],
            json!({"pattern": string, "path": string}),
        ),
        spec(
            "grep",
            "Search files under path for a regular expression; (?i) ignores case. glob narrows the files.",
            &["pattern"],
            json!({"pattern": string, "path": string, "glob": string}),
        ),
    ]
}

pub fn glob(glob: &Glob) -> anyhow::Result<String> {
    Ok(listing(files(glob.path.as_deref(), &glob.pattern)?.map(|path| path.display().to_string())))
}

pub fn grep(grep: &Grep) -> anyhow::Result<String> {
    let pattern = &regex::Regex::new(&grep.pattern)?;
    let texts = files(grep.path.as_deref(), grep.glob.as_deref().unwrap_or("*"))?.filter_map(|path| {
        let mut reader = BufReader::new(File::open(&path).ok()?);
        (!reader.fill_buf().ok()?.contains(&0)).then_some((path, reader))
    });
    Ok(listing(texts.flat_map(|(path, mut reader)| {
        let lines = std::iter::from_fn(move || next_line(&mut reader, LINE_BYTES).ok()?).zip(1_u64..);
        lines.filter_map(move |(line, number)| {
            let line = line.trim_end_matches(['\r', '\n']);
            pattern.is_match(line).then(|| format!("{}:{number}:{}", path.display(), clip(line, 300)))
        })
    })))
}

/// A pattern without a slash matches a file's name at any depth; one with a slash matches its path.
fn files(root: Option<&Path>, pattern: &str) -> anyhow::Result<impl Iterator<Item = PathBuf> + use<>> {
    let absolute_start = || Path::new(pattern).ancestors().find(|start| start.is_absolute() && start.is_dir());
    let root = std::path::absolute(root.or_else(absolute_start).unwrap_or(Path::new(".")))?;
    ensure!(root.exists(), "{} does not exist.", root.display());
    let pattern = pattern.trim_start_matches("./");
    let anchored = match pattern {
        _ if pattern.starts_with('/') => pattern.into(),
        _ if pattern.contains('/') => {
            format!("{}/{pattern}", globset::escape(root.to_string_lossy().trim_end_matches('/')))
        }
        _ => format!("**/{pattern}"),
    };
    let matcher = GlobBuilder::new(&anchored).literal_separator(true).build()?.compile_matcher();
    let mut walk = ignore::WalkBuilder::new(root);
    walk.hidden(false).filter_entry(|entry| entry.file_name() != ".git").sort_by_file_name(Ord::cmp);
    let entries = walk.build().flatten().filter(|entry| entry.file_type().is_some_and(|kind| kind.is_file()));
    Ok(entries.map(ignore::DirEntry::into_path).filter(move |path| matcher.is_match(path)))
}

fn listing(matches: impl Iterator<Item = String>) -> String {
    let mut lines: Vec<String> = matches.take(MAX_MATCHES + 1).collect();
    if let Some(last) = lines.get_mut(MAX_MATCHES) {
        *last = format!("[Stopped after {MAX_MATCHES} matches. Narrow the search.]");
    }
    if lines.is_empty() { "No matches.".into() } else { lines.join("\n") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn searches_find_text_files_by_name_or_path() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::create_dir(dir.path().join("sub")).unwrap();
        for (name, content) in [("a.md", "x\r\nNeedle\r\n"), ("sub/b.md", "needle"), ("c.bin", "needle\0")] {
            std::fs::write(dir.path().join(name), content).unwrap();
        }
        let (root, path) = (format!("{}/", dir.path().display()), || Some(dir.path().to_owned()));
        let found = |pattern: &str, path| glob(&Glob { pattern: pattern.into(), path }).unwrap().replace(&root, "");
        assert_eq!(found("*.md", path()), "a.md\nsub/b.md");
        assert_eq!(found("sub/*", path()), "sub/b.md");
        assert_eq!(found(&format!("{root}*.md"), None), "a.md");
        assert_eq!(found("*.rs", path()), "No matches.");
        let lines = grep(&Grep { pattern: "(?i)needle$".into(), path: path(), glob: None }).unwrap();
        assert_eq!(lines.replace(&root, ""), "a.md:2:Needle\nsub/b.md:1:needle");
    }
}
