//! Markdown from anyone, as HTML that runs nothing and loads nothing.

use pulldown_cmark::{CowStr, Event, Options, Parser, Tag, TagEnd, html};

pub fn render(text: &str) -> String {
    let link = |to: CowStr<'_>| {
        let url = url::Url::parse(&to).ok().filter(|url| matches!(url.scheme(), "http" | "https" | "mailto"));
        let href = url.map(|url| {
            format!(
                " href=\"{}\" rel=\"noreferrer\" target=\"_blank\"",
                url.as_str().replace('&', "&amp;").replace('"', "%22")
            )
        });
        Event::InlineHtml(format!("<a{}>", href.unwrap_or_default()).into())
    };
    let events =
        Parser::new_ext(text, Options::ENABLE_TABLES | Options::ENABLE_STRIKETHROUGH).map(|event| match event {
            Event::Html(markup) | Event::InlineHtml(markup) => Event::Text(markup),
            Event::Start(Tag::HtmlBlock) => Event::Start(Tag::Paragraph),
            Event::End(TagEnd::HtmlBlock) => Event::End(TagEnd::Paragraph),
            Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => link(dest_url),
            Event::End(TagEnd::Link | TagEnd::Image) => Event::InlineHtml("</a>".into()),
            // A column's alignment would be an inline style, which the page's policy forbids.
            Event::Start(Tag::Table(_)) => Event::Start(Tag::Table(Vec::new())),
            Event::SoftBreak => Event::HardBreak,
            other => other,
        });
    let mut page = String::new();
    html::push_html(&mut page, events);
    page
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_stays_text_an_image_becomes_a_link_and_only_web_links_lead_anywhere() {
        assert_eq!(render("<script>x</script>"), "<p>&lt;script&gt;x&lt;/script&gt;</p>\n");
        assert_eq!(
            render("[a](JavaScript:x) [b](/do/x) <b onclick=x>"),
            "<p><a>a</a> <a>b</a> &lt;b onclick=x&gt;</p>\n"
        );
        assert_eq!(
            render("![c](<mailto:a\"b>)"),
            "<p><a href=\"mailto:a%22b\" rel=\"noreferrer\" target=\"_blank\">c</a></p>\n"
        );
    }
}
