//! Email: IMAP for what comes in, and SMTP for what goes out. A chat is one correspondent's address.

mod authentication;
mod imap;
mod letter;

use std::{convert::Infallible, time::Duration};

use async_trait::async_trait;
use letter::{Letter, Thread};
use lettre::{
    AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor,
    message::{
        Attachment, Mailbox, MultiPart,
        header::{ContentType, HeaderName, HeaderValue},
    },
    transport::smtp::authentication::Credentials,
};
use tokio::sync::Mutex;

use crate::{
    Channel, Fault, File, Footing, Host, MailAccount, Place, Text,
    http::{CALL_TIMEOUT, FILE_TIMEOUT},
    markdown::{Dialect, dialects::EMAIL},
    message::digest,
};

pub struct Email {
    account: MailAccount,
    from: Mailbox,
    smtp: AsyncSmtpTransport<Tokio1Executor>,
    /// Those of the mail that is being handed over. A source is a place in this list.
    attachments: Mutex<Vec<Vec<u8>>>,
}

impl Email {
    pub fn new(account: MailAccount) -> Result<Self, String> {
        type Smtp = AsyncSmtpTransport<Tokio1Executor>;
        let (server, address) = (&account.smtp, account.address.parse().or(Err("EMAIL_ADDRESS is no address"))?);
        let smtp = if server.starttls { Smtp::starttls_relay(&server.host) } else { Smtp::relay(&server.host) };
        let smtp = server
            .port
            .into_iter()
            .fold(smtp.map_err(|error| format!("EMAIL_SMTP: {error}"))?, |smtp, port| smtp.port(port));
        let smtp = smtp
            .credentials(Credentials::new(account.user.clone(), account.password.clone()))
            .timeout(Some(CALL_TIMEOUT));
        Ok(Self {
            from: Mailbox::new(Some(account.name.clone()), address),
            smtp: smtp.build(),
            account,
            attachments: Mutex::default(),
        })
    }

    async fn take(&self, host: &dyn Host, letter: Letter) -> Result<(), Fault> {
        let Letter { received, thread, attachments } = letter;
        // Not even the subject of a stranger's mail is stored.
        if host.followed().await?.iter().any(|(place, _)| place.chat == received.place.chat) {
            host.remember(&thread_key(&received.place), &serde_json::to_string(&thread)?).await?;
        }
        *self.attachments.lock().await = attachments;
        let taken = host.receive(received).await;
        self.attachments.lock().await.clear();
        taken
    }

    /// `topic` is the subject of a mail that begins a thread.
    async fn send(&self, host: &dyn Host, place: &Place, key: &str, topic: &str, body: MultiPart) -> Result<(), Fault> {
        let to = place.chat.parse().map_err(|_| Fault::Lasting(format!("{} is no address", place.chat)))?;
        let own = digest(&[key.as_bytes(), topic.as_bytes(), place.chat.as_bytes()]);
        let id = letter::own_id(place.thread.as_ref().unwrap_or(&own), &own, self.from.email.domain());
        // Another assistant, or an out-of-office reply, must not answer this.
        let automatic = if place.thread.is_some() { "auto-replied" } else { "auto-generated" };
        let automatic = HeaderValue::new(HeaderName::new_from_ascii_str("Auto-Submitted"), automatic.into());
        let mail = Message::builder().from(self.from.clone()).to(to).message_id(Some(id)).raw_header(automatic);
        let mail = match host.recall(&thread_key(place)).await?.and_then(|known| serde_json::from_str(&known).ok()) {
            Some(Thread { subject, references }) => references
                .last()
                .iter()
                .fold(mail.subject(format!("Re: {subject}")).references(references.join(" ")), |mail, last| {
                    mail.in_reply_to(last.to_string())
                }),
            None => mail.subject(letter::subject(topic.lines().next().unwrap_or_default())),
        };
        let mail = mail.multipart(body).map_err(|error| Fault::Lasting(error.to_string()))?;
        let sent = tokio::time::timeout(FILE_TIMEOUT, self.smtp.send(mail)).await;
        sent.map_err(|_| Fault::Passing("the mail server does not answer".into()))?.map(drop).map_err(smtp_fault)
    }
}

fn thread_key(place: &Place) -> String {
    format!("thread/{}/{}", place.chat, place.thread.as_deref().unwrap_or_default())
}

fn smtp_fault(error: lettre::transport::smtp::Error) -> Fault {
    match error.status().map(u16::from) {
        Some(530..=538) => {
            Fault::Setup(format!("the SMTP server refused the login ({error}). Check EMAIL_USER and EMAIL_PASSWORD"))
        }
        _ if error.is_permanent() => Fault::Lasting(error.to_string()),
        _ => Fault::Passing(format!("SMTP: {error}")),
    }
}

#[async_trait]
impl Channel for Email {
    async fn listen(&self, host: &dyn Host) -> Result<Infallible, Fault> {
        imap::follow(self, host).await
    }

    async fn identify(&self) -> Result<String, Fault> {
        imap::connect(&self.account).await?;
        self.smtp.test_connection().await.map(|_| self.account.address.clone()).map_err(smtp_fault)
    }

    fn dialect(&self) -> &'static Dialect {
        &EMAIL
    }

    fn footing(&self) -> Footing {
        Footing::OpenToAll
    }

    async fn send_text(&self, host: &dyn Host, place: &Place, text: &Text<'_>) -> Result<(), Fault> {
        let [plain, html] = [true, false].map(|plain| Text { plain, ..*text }.signed(&EMAIL));
        self.send(host, place, text.key, &text.part.plain, MultiPart::alternative_plain_html(plain, html)).await
    }

    async fn send_file(&self, host: &dyn Host, place: &Place, file: &File<'_>) -> Result<(), Fault> {
        let kind = ContentType::parse(file.media_type().as_ref()).unwrap_or(ContentType::TEXT_PLAIN);
        let attachment = Attachment::new(file.name.replace(char::is_control, " ")).body(file.bytes.to_vec(), kind);
        self.send(host, place, file.key, file.name, MultiPart::mixed().singlepart(attachment)).await
    }

    async fn typing(&self, _: &Place, _: bool) -> Result<Option<Duration>, Fault> {
        Ok(None)
    }

    async fn download(&self, source: &str, _: usize) -> Result<Vec<u8>, Fault> {
        let attachments = self.attachments.lock().await;
        source
            .parse()
            .ok()
            .and_then(|place: usize| attachments.get(place).cloned())
            .ok_or(Fault::Lasting("it is gone".into()))
    }
}
