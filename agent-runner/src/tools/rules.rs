//! Rule files: each is shown once in a conversation, with the first result that touches a file it matches.

use creel_protocol::{Rule, sandbox::WORKSPACE};
use globset::GlobBuilder;

use crate::transcript::{Call, Record};

fn relative(path: &str) -> &str {
    path.strip_prefix(WORKSPACE).unwrap_or(path).trim_start_matches("./").trim_start_matches('/')
}

/// What to add to the call's result.
pub fn due(rules: &[Rule], call: &Call, records: &[Record]) -> String {
    let path = call.arguments.as_ref().and_then(|arguments| arguments["path"].as_str());
    let Some(path) = path.filter(|_| ["read", "write", "edit"].contains(&call.name.as_str())) else {
        return String::new();
    };

    // A pattern holds from any folder down, since a project may lie anywhere in the workspace.
    let matches = |glob: &String| {
        let built = GlobBuilder::new(&format!("**/{}{}", relative(glob), if glob.ends_with('/') { "**" } else { "" }))
            .literal_separator(true)
            .build();
        // A rule whose pattern is broken is shown too often, and not never.
        built.ok().is_none_or(|glob| glob.compile_matcher().is_match(relative(path)))
    };
    let shown = |text: &str| {
        records.iter().any(|record| matches!(record, Record::Result { result, .. } if result.text.contains(text)))
    };
    let texts = rules
        .iter()
        .filter(|rule| rule.globs.iter().any(matches))
        .map(|rule| format!("\n\n[The owner's rule {} holds for this file:]\n{}", rule.name, rule.text));
    texts.filter(|text| !shown(text)).collect()
}
