//! What is particular to email.

use creel_tests::{
    assert_has,
    chat::{
        Kind,
        email::{PASS, submit},
    },
    until,
};

use super::{FAMILY, Setting};

impl Setting {
    fn mail(&self, head: &str, body: &[u8]) {
        self.service
            .change(|world| world.commands.push(submit(&[head.as_bytes(), b"\r\n\r\n", body, b"\r\n"].concat())));
    }
}

#[tokio::test]
async fn a_thread_is_answered_with_the_right_headers_over_starttls_and_its_files_and_charsets_are_read() {
    let mut setting = Setting::new(Kind::Email).await;
    for server in ["IMAP", "SMTP"] {
        let address = format!("starttls://{}", setting.creel.env[&format!("STARTTLS_{server}")]);
        setting.creel.set(&format!("EMAIL_{server}"), address);
    }
    setting.start().await;
    let from = format!("{PASS}From: Kim <500@people.test>\r\nReply-To: 600@people.test");
    setting.mail(
        &format!("{from}\r\nMessage-ID: <first@post>\r\nSubject: =?iso-8859-1?Q?Caf=E9?=\r\nContent-Type: multipart/mixed; boundary=b"),
        b"--b\r\nContent-Type: text/html; charset=windows-1252\r\n\r\n<p>5 \x80 &amp; more</p>\r\n\
          --b\r\nContent-Type: application/pdf\r\nContent-Disposition: attachment; filename=\"../bill.pdf\"\r\n\r\ncontent\r\n--b--",
    );
    let reply = setting.service.shows(FAMILY, "5 € & more").await;
    assert_has!(
        reply.key,
        "In-Reply-To: <first@post>",
        "References: <first@post>",
        "Subject: Re: =?utf-8?b?Q2Fmw6k=?=",
        "Auto-Submitted: auto-replied"
    );
    assert_has!(setting.model.seen()[0].last_said(), "Subject: Café", "bill.pdf");
    assert_eq!(setting.creel.ask("family", "/sh cat attachments/*").await, "content");

    let own_id = reply.key.split("Message-ID:").nth(1).unwrap().split_whitespace().next().unwrap();
    setting.mail(
        &format!("{from}\r\nMessage-ID: <second@post>\r\nIn-Reply-To: {own_id}"),
        b"Thanks.\r\n\r\nAndy wrote:\r\n> old words",
    );
    assert_eq!(setting.service.shows(FAMILY, "Thanks.").await.text, "echo: Thanks.");
    assert_eq!(setting.model.seen()[1].history.len(), 3);
}

#[tokio::test]
async fn a_from_line_proves_nothing_mail_is_never_the_owners_and_machines_get_no_answer() {
    let setting = Setting::started(Kind::Email).await;
    let Setting { creel, service, model } = &setting;
    let failed = PASS.replace("=pass", "=fail");
    for head in [
        "X-None: 1\r\n",
        &failed,
        &format!("{failed}{PASS}"),
        &format!("{PASS}Auto-Submitted: auto-replied\r\n"),
        &format!("{PASS}List-Id: <a.b>\r\n"),
    ] {
        setting.mail(&format!("{head}From: 500@people.test"), b"never read");
    }
    setting.mail(
        &format!("{PASS}From: 600@people.test\r\nSubject: never read"),
        format!("/pair {}", setting.code().await).as_bytes(),
    );
    service.say(FAMILY, FAMILY, "/sh id");
    service.shows(FAMILY, "Only the owner").await;
    creel.hears("main", "/register email:600@people.test").await;
    assert!(model.seen().is_empty() && service.world.borrow().sent.len() == 1);
    assert!(!creel.output(&["owner", "list"]).await.contains("email"));
    assert_has!(creel.output(&["status"]).await, "mail from 500@people.test was passed over");
}

#[tokio::test]
async fn a_change_of_uidvalidity_answers_nothing_twice_and_a_wrong_password_is_named() {
    let mut setting = Setting::started(Kind::Email).await;
    let service = setting.service.clone();
    service.say(FAMILY, FAMILY, "before");
    service.shows(FAMILY, "before").await;
    setting.settled().await;
    setting.creel.stop().await;
    let renumber = "rm /home/vmail/mail/dovecot*; doveadm -c dovecot.conf mailbox update -u bot --uid-validity 5 INBOX";
    let done = "printf 'To: 1@done\\n\\nrenumbered' | base64 >> delivered";
    service.change(|world| world.commands.push(format!("{renumber} && {done}")));
    service.shows(1, "renumbered").await;
    service.say(FAMILY, FAMILY, "meanwhile");
    setting.start().await;
    service.shows(FAMILY, "meanwhile").await;
    assert_eq!(setting.settled().await, ["echo: before", "echo: meanwhile"]);

    setting.creel.stop().await;
    setting.creel.set("EMAIL_PASSWORD", "another-password").start().await;
    until("it is named", async || setting.creel.output(&["status"]).await.contains("EMAIL_PASSWORD")).await;
}
