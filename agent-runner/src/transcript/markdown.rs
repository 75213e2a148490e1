//! A history as Markdown, for the archive and for the model that sums it up.

use creel_protocol::text::clip;

use super::{Entry, Record, history};

/// A tool's arguments and its result are cut to this. The transcript keeps them whole.
const DETAIL_BYTES: usize = 1500;

pub fn markdown(records: &[Record]) -> String {
    let mut text = String::new();
    for entry in history(records) {
        match entry {
            Entry::User(tagged) => text.extend(tagged.split("<message ").filter(|part| !part.is_empty()).map(said)),
            Entry::Image(_) => text += "(an image)\n\n",
            Entry::Step(step) => {
                text += &format!("## Assistant\n\n{}\n\n", step.reply.text.trim()).replace("\n\n\n\n", "\n\n");
                for (call, result) in step.reply.calls.iter().zip(&step.results) {
                    let detail = format!(
                        "{} {}\n{}",
                        call.name,
                        clip(&call.valid_arguments().to_string(), DETAIL_BYTES),
                        clip(&result.text, DETAIL_BYTES)
                    );
                    text.extend(detail.lines().map(|line| format!("    {line}\n")).chain(["\n".into()]));
                }
            }
        }
    }
    text
}

/// One message without its opening `<message `, or a note.
fn said(tagged: &str) -> String {
    let plain =
        |text: &str| text.replace("&lt;", "<").replace("&gt;", ">").replace("&quot;", "\"").replace("&amp;", "&");
    let Some((attributes, body)) = tagged.split_once('>').filter(|_| tagged.starts_with("source=")) else {
        return plain(tagged) + "\n\n";
    };
    let [source, sender, time] = [1, 3, 5].map(|place| attributes.split('"').nth(place).unwrap_or_default());
    // Quoted, so that no text can pose as another's heading.
    let body: String =
        plain(body.trim_end().trim_end_matches("</message>")).lines().map(|line| format!("> {line}\n")).collect();
    format!("## {} ({source}), {time}\n\n{body}\n", plain(sender))
}
