use proptest::{prelude::*, test_runner::RngSeed};

use super::{
    dialects::{DISCORD, SLACK, TELEGRAM},
    *,
};

fn markup(markdown: &str, dialect: &Dialect) -> String {
    parts(markdown, dialect, false).into_iter().map(|part| part.markup).collect::<Vec<_>>().join("✂")
}

#[test]
fn each_service_gets_its_own_markup() {
    for (markdown, telegram, discord, slack) in [
        ("**a *b*** ~~c~~", "<b>a <i>b</i></b> <s>c</s>", "**a *b*** ~~c~~", "*a _b_* ~c~"),
        ("# T\n1 < 2 & a_b", "<b>T</b>\n\n1 &lt; 2 &amp; a_b", "**T**\n\n1 \\< 2 & a\\_b", "*T*\n\n1 &lt; 2 &amp; a_b"),
        (
            "[x](https://a.example/?a&b)",
            "<a href=\"https://a.example/?a&amp;b\">x</a>",
            "[x](<https://a.example/?a&b>)",
            "<https://a.example/?a&amp;b|x>",
        ),
        (
            "see https://a.example/a_b",
            "see https://a.example/a_b",
            "see https://a.example/a_b",
            "see https://a.example/a_b",
        ),
        ("[x](!channel) <!here>", "x (!channel) &lt;!here&gt;", "x (!channel) \\<!here>", "x (!channel) &lt;!here&gt;"),
        (
            "```rs\n<a>\n```\nz",
            "<pre><code class=\"language-rs\">&lt;a&gt;</code></pre>\n\nz",
            "```rs\n<a>\n```\n\nz",
            "```\n&lt;a&gt;\n```\n\nz",
        ),
        (
            "> a\n> b\n\n**`c`**",
            "<blockquote>a\nb</blockquote>\n\n<code>c</code>",
            "> a\n> b\n\n`c`",
            "> a\n> b\n\n`c`",
        ),
    ] {
        assert_eq!([&TELEGRAM, &DISCORD, &SLACK].map(|dialect| markup(markdown, dialect)), [telegram, discord, slack]);
    }
}

#[test]
fn lists_and_tables_stay_readable_and_no_text_vanishes() {
    let plain = |markdown: &str| parts(markdown, &TELEGRAM, false).remove(0).plain;
    assert_eq!(plain("3. a\n   - [x] b\n4. c\n\nd"), "3. a\n  • ☑ b\n4. c\n\nd");
    assert_eq!(plain("|City|n|\n|-|-|\n|東京|14|\n|Rio|7|"), "City  n\n----  --\n東京  14\nRio   7");
    let long = "x".repeat(50);
    assert_eq!(plain(&format!("|A|B|\n|-|-|\n|1|{long}|\n|2|y|")), format!("A: 1\nB: {long}\n\nA: 2\nB: y"));
    assert_eq!(plain("![](https://a.example/i.png)"), "https://a.example/i.png");
    assert_eq!(plain("[note]: important"), "[note]: important");
}

#[test]
fn bold_text_and_fenced_code_are_closed_at_a_cut_and_opened_again() {
    let bold = markup(&format!("**{}end**", "word ".repeat(500)), &DISCORD);
    assert!(bold.contains("word**✂**word"), "{bold}");
    let code = markup(&format!("```py\n{}```", "    line()\n".repeat(300)), &DISCORD);
    assert!(code.contains("line()\n```✂```py\n    line()"), "{code}");
    assert_eq!(parts(&"😀".repeat(2049), &TELEGRAM, false).len(), 2);
    assert_eq!(parts(&"&".repeat(4096), &TELEGRAM, false).len(), 1);
}

fn tags_are_balanced(html: &str) -> bool {
    let mut open = Vec::new();
    let mut tags = html.split('<').skip(1).map(|rest| rest.split(['>', ' ']).next().unwrap());
    let nested = tags.all(|tag| match tag.strip_prefix('/') {
        Some(name) => open.pop() == Some(name),
        None => {
            open.push(tag);
            ["a", "b", "i", "s", "code", "pre", "blockquote"].contains(&tag)
        }
    });
    nested && open.is_empty()
}

#[test]
fn a_tables_long_heading_is_not_repeated_for_each_row() {
    let markdown = format!("|{}|\n|-|\n{}", "h".repeat(10_000), "|a|\n".repeat(1000));
    let text: String = parse::runs(&markdown).iter().map(|run| run.text.as_str()).collect();
    assert!(text.starts_with(&"h".repeat(10_000)) && text.len() < 60_000 && text.matches(": a").count() == 1000);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 400, ..ProptestConfig::default() })]

    #[test]
    fn every_part_is_valid_and_within_the_limit_and_no_text_is_lost(
        markdown in r"([ÄÖ😀漢]{1,30}| |\n|\n\n|\*\*|\*|_|~~|`|\n```\n|\n> |\n- |\n# |<!channel>|<b>|&|\[|\]\(https://a\.example\)|\n\|Ä\|Ö\|\n\|-\|-\|\n|\|){0,60}",
        limit in 80..300_usize,
    ) {
        let letters = |text: &str| text.chars().filter(|character| "ÄÖ😀漢".contains(*character)).collect::<String>();
        let runs = parse::runs(&markdown);
        // A table repeats its header, and drops the cells that its header has no column for.
        let expected = letters(&if markdown.contains("|-|") { runs.iter().map(|run| run.text.as_str()).collect() } else { markdown.clone() });
        for dialect in [&TELEGRAM, &DISCORD, &SLACK] {
            let parts = split(&runs, dialect, limit);
            prop_assert_eq!(&parts.iter().map(|part| letters(&part.markup)).collect::<String>(), &expected);
            prop_assert_eq!(&parts.iter().map(|part| letters(&part.plain)).collect::<String>(), &expected);
            for part in &parts {
                prop_assert!(part.length(dialect) <= limit && !part.plain.trim().is_empty());
                match dialect.limit {
                    4096 => prop_assert!(tags_are_balanced(&part.markup), "{}", part.markup),
                    2000 => prop_assert_eq!(part.markup.lines().filter(|line| line.trim_start_matches("> ").starts_with("```")).count() % 2, 0),
                    _ => prop_assert!(!part.markup.contains("<!")),
                }
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 150, ..ProptestConfig::default() })]

    /// Each piece may be repeated until it nests deeply or passes a limit by itself.
    #[test]
    fn fuzz_any_markdown_gives_parts_within_the_limit(
        pieces in proptest::collection::vec(
            (
                r"\PC{1,3}|\s|\n\n|\*\*|[*_`~>#|!<&\[\]()\\-]|~~|> |\n> |\n- |\n1\. |- \[x\] |    |\n```|\n~~~|\]\(|https://a\.example/|<https://a\.example>|&#0;|&amp;|\n\|-\|-\|\n|\[\^1\]|\n\[a\]: |<b>|<!--|\x00|\x{200d}",
                prop_oneof![12 => Just(1), 2 => 2..6_usize, 1 => 100..5000_usize],
            ),
            0..24,
        ),
        signed: bool,
    ) {
        let markdown: String = pieces.iter().map(|(piece, times)| piece.repeat(*times)).collect();
        for dialect in [&TELEGRAM, &DISCORD, &SLACK, &dialects::WHATSAPP] {
            for part in parts(&markdown, dialect, signed) {
                prop_assert!(part.length(dialect) <= dialect.limit, "{}", part.length(dialect));
                prop_assert!(!part.plain.trim().is_empty());
            }
        }
    }
}
