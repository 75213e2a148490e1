//! Reads one mail: whether it is to be answered, its thread, and its new words.

use mail_parser::{HeaderName, Message, MessageParser, MimeHeaders, PartType, decoders::html::html_to_text};
use serde::{Deserialize, Serialize};

use super::authentication;
use crate::{MailAccount, Media, MediaKind, Place, Received, Sender, message::digest};

/// The first, and the latest before these.
const REFERENCES: usize = 10;
const TEXT_CHARACTERS: usize = 60_000;
/// How mail programs of various languages begin the subject of a forwarded mail.
const FORWARDED: [&str; 12] =
    ["fw:", "fwd:", "wg:", "tr:", "tr :", "rv:", "enc:", "i:", "doorst:", "vb:", "pd:", "转发"];

pub struct Letter {
    pub received: Received,
    pub thread: Thread,
    pub attachments: Vec<Vec<u8>>,
}

/// What a reply's headers are made from. This is a stored format.
#[derive(Serialize, Deserialize)]
pub struct Thread {
    pub subject: String,
    pub references: Vec<String>,
}

pub enum Passed {
    NotForUs,
    /// With advice for the owner.
    Unproven(String),
}

/// It names its thread, so that a reply finds that even if it keeps no other reference.
pub fn own_id(thread: &str, own: &str, domain: &str) -> String {
    format!("<creel.{thread}.{own}@{domain}>")
}

pub fn subject(text: &str) -> String {
    text.chars().filter(|character| !character.is_control()).take(120).collect()
}

pub fn read(raw: &[u8], account: &MailAccount, dated_after: i64) -> Result<Letter, Passed> {
    let mail = MessageParser::default().parse(raw).ok_or(Passed::NotForUs)?;
    let authors: Vec<_> =
        mail.header_values(HeaderName::From).filter_map(|from| from.as_address()).flat_map(|all| all.iter()).collect();
    let [author] = authors[..] else { return Err(Passed::NotForUs) };
    let address = author.address().unwrap_or_default().to_lowercase();
    let plain = address.matches('@').count() == 1
        && address.bytes().all(|byte| byte.is_ascii_graphic() && !b"#\"".contains(&byte));
    let old = mail.date().is_some_and(|date| date.to_timestamp() < dated_after);
    if !plain || old || address == account.address || is_automatic(&mail, &address) {
        return Err(Passed::NotForUs);
    }
    let results = header(&mail, "Authentication-Results").unwrap_or_default();
    if !authentication::proves(&results, &account.authserv_id, &address) {
        return Err(Passed::Unproven(format!(
            "mail from {address} was passed over: its first Authentication-Results is no pass by {} (EMAIL_AUTHSERV_ID)",
            account.authserv_id
        )));
    }

    let earlier = mail.references().as_text_list().or(mail.in_reply_to().as_text_list()).unwrap_or_default();
    let mut references: Vec<&str> = earlier.iter().map(AsRef::as_ref).chain(mail.message_id()).collect();
    references.retain(|id| id.len() < 250 && id.bytes().all(|byte| byte.is_ascii_graphic()));
    let id = digest(&[mail.message_id().map_or(raw, str::as_bytes)]);
    let ours =
        references.iter().find_map(|id| id.strip_prefix("creel.")?.split('.').next().filter(|own| own.len() <= 24));
    let thread =
        ours.map(String::from).or(references.first().map(|root| digest(&[root.as_bytes()]))).unwrap_or(id.clone());
    references.drain(references.len().min(1)..references.len().saturating_sub(REFERENCES).max(references.len().min(1)));

    let title = subject(mail.subject().unwrap_or_default());
    let forwarded = FORWARDED.iter().any(|start| title.to_lowercase().starts_with(start));
    let body = body(&mail, !earlier.is_empty() && !forwarded);
    let text = if earlier.is_empty() && !title.is_empty() && !body.starts_with('/') {
        format!("Subject: {title}\n\n{body}")
    } else {
        body
    };
    let media = mail.attachments().enumerate().map(|(place, part)| Media {
        kind: if part.content_type().is_some_and(|kind| kind.ctype() == "audio") {
            MediaKind::Voice
        } else {
            MediaKind::Other
        },
        name: part.attachment_name().unwrap_or("attachment").into(),
        bytes: Some(part.contents().len() as u64),
        source: Some(place.to_string()),
    });
    Ok(Letter {
        received: Received {
            place: Place { chat: address.clone(), thread: Some(thread) },
            title: address.clone(),
            private: true,
            id,
            sender: Sender { name: author.name().unwrap_or(&address).into(), id: address, is_bot: false },
            text: text.trim().chars().take(TEXT_CHARACTERS).collect(),
            media: media.collect(),
            ..Received::default()
        },
        thread: Thread {
            subject: title.strip_prefix("Re: ").or(title.strip_prefix("RE: ")).unwrap_or(&title).into(),
            references: references.iter().map(|id| format!("<{id}>")).collect(),
        },
        attachments: mail.attachments().map(|part| part.contents().into()).collect(),
    })
}

/// The topmost of that name.
fn header(mail: &Message<'_>, name: &str) -> Option<String> {
    let found = mail.headers().iter().find(|header| header.name().eq_ignore_ascii_case(name))?;
    let value = mail.raw_message().get(found.offset_start() as usize..found.offset_end() as usize)?;
    Some(String::from_utf8_lossy(value).trim().to_lowercase())
}

/// A bounce, an out-of-office reply, or a list (RFC 3834).
fn is_automatic(mail: &Message<'_>, address: &str) -> bool {
    let has = |name, wanted: &[&str]| {
        header(mail, name).is_some_and(|value| wanted.iter().any(|start| value.starts_with(start)))
    };
    has("Auto-Submitted", &["auto"])
        || has("Precedence", &["bulk", "list", "junk", "auto_reply"])
        || has("Return-Path", &["<>"])
        || has("Content-Type", &["multipart/report"])
        || ["List-Id", "List-Post", "List-Unsubscribe", "X-Autoreply", "X-Autorespond"]
            .into_iter()
            .any(|name| has(name, &[""]))
        || ["mailer-daemon@", "postmaster@", "noreply@", "no-reply@"].iter().any(|start| address.starts_with(start))
}

fn body(mail: &Message<'_>, is_reply: bool) -> String {
    let parts = mail.text_bodies().filter_map(|part| match &part.body {
        PartType::Text(text) => Some(text.to_string()),
        PartType::Html(html) => {
            let marks = ["<blockquote type=\"cite\"", "<div class=\"gmail_quote", "<div id=\"divRplyFwdMsg\""];
            let history = marks.iter().filter_map(|mark| html.find(mark)).min().filter(|_| is_reply);
            Some(html_to_text(&html.split_at(history.unwrap_or(html.len())).0.replace("</div>", "</div><br>")))
        }
        _ => None,
    });
    let whole = parts.collect::<Vec<_>>().join("\n");
    Some(without_history(&whole)).filter(|new| is_reply && !new.is_empty()).unwrap_or(whole).trim().into()
}

/// Drops the quoted mail and the signature at a reply's end. A quote with an answer beneath it stays.
fn without_history(text: &str) -> String {
    let mut lines: Vec<&str> = text.lines().collect();
    let begins_history = |pair: &[&str]| {
        pair[0] == "-- "
            || pair[0].contains("-----Original Message-----")
            || (pair[0].starts_with("__________") && pair[1].contains(": "))
            || (pair[0].starts_with("From: ") && ["Sent: ", "Date: "].iter().any(|start| pair[1].starts_with(start)))
    };
    lines.truncate(lines.windows(2).position(begins_history).unwrap_or(lines.len()));
    let quote = lines.split_off(
        lines.iter().rposition(|line| !line.starts_with('>') && !line.trim().is_empty()).map_or(0, |last| last + 1),
    );
    // In any language, what introduces a quote has a time or an address, and ends in a colon. A long one is folded.
    let introduces = |line: &str| line.contains('@') || line.chars().filter(char::is_ascii_digit).count() >= 4;
    if quote.iter().any(|line| line.starts_with('>'))
        && lines.last().is_some_and(|line| line.trim_end().ends_with([':', '：']))
    {
        let length = match lines[..] {
            [.., first, last] if first.starts_with("On ") && introduces(first) && !last.starts_with("On ") => 2,
            [.., last] => usize::from(introduces(last) || last.contains("wrote:")),
            [] => 0,
        };
        if length == 0 {
            lines.extend(quote);
        }
        lines.truncate(lines.len() - length);
    }
    lines.join("\n").trim().into()
}

#[cfg(test)]
mod tests {
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    const PASS: &str = "Authentication-Results: mx.example; dmarc=pass header.from=a.example\r\n";

    fn letter(raw: &[u8]) -> Result<Letter, Passed> {
        let (server, text) = ("mx.example".parse::<crate::MailServer>().unwrap(), String::new);
        let account = MailAccount {
            address: "bot@a.example".into(),
            name: text(),
            user: text(),
            password: text(),
            imap: server.clone(),
            smtp: server,
            authserv_id: "mx.example".into(),
        };
        read(raw, &account, 0)
    }

    #[test]
    fn our_own_mail_a_bounce_an_absence_note_a_list_and_a_forgery_get_no_answer() {
        assert!(letter(format!("{PASS}From: Me <ME@a.example>\r\nAuto-Submitted: no\r\n\r\nhi").as_bytes()).is_ok());
        for head in [
            "From: bot@a.example",
            "From: MAILER-DAEMON@a.example",
            "From: me@a.example\r\nReturn-Path: <>",
            "From: me@a.example\r\nauto-submitted: Auto-Replied",
            "From: me@a.example\r\nList-Id: <news.a.example>",
            "From: me@a.example\r\nFrom: you@b.example",
            "From: \"me@a.example\" <you@b.example>",
            "Authentication-Results: mx.example; dmarc=pass header.from=b.example\r\nFrom: you@b.example",
        ] {
            assert!(letter(format!("{PASS}{head}\r\n\r\nhi").as_bytes()).is_err(), "{head}");
        }
    }

    #[test]
    fn html_in_a_legacy_charset_is_read_and_a_reply_to_our_mail_stays_in_its_thread() {
        let head = format!(
            "{PASS}From: me@a.example\r\nIn-Reply-To: {}\r\nContent-Type: text/html; charset=koi8-r\r\n\r\n",
            own_id("abc", "1", "a.example")
        );
        let raw = [head.as_bytes(), b"<p>\xc4\xc1 &amp; so</p><div class=\"gmail_quote\">old</div>"].concat();
        let Received { text, place, .. } = letter(&raw).ok().unwrap().received;
        assert_eq!((text.as_str(), place.thread.as_deref()), ("да & so", Some("abc")));
    }

    #[test]
    fn only_the_history_at_a_replys_end_is_dropped() {
        for (text, new) in [
            ("Yes.\n\nOn Mon, A <a@a.example>\nwrote:\n\n> Well?\n>\n", "Yes."),
            ("On it.\nAm Montag um 10:30 schrieb A:\n> Nun?", "On it."),
            ("Translate this:\n> Nun?", "Translate this:\n> Nun?"),
            ("Yes.\n\nFrom: A\nSent: Monday\n\nWell?", "Yes."),
            ("> One?\nYes.\n> Two?\nNo.\n-- \nA", "> One?\nYes.\n> Two?\nNo."),
            ("Do this:", "Do this:"),
        ] {
            assert_eq!(without_history(text), new);
        }
    }

    proptest::proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]
        #[test]
        fn no_mail_makes_the_reader_panic(references in "(<[a-c.]{0,3}> ?){0,14}", rest in "(?s).{0,200}") {
            let _ = letter(format!("{PASS}From: me@a.example\r\nReferences: {references}\r\n{rest}").as_bytes());
        }
    }
}
