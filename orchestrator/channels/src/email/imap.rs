//! Follows the inbox, and changes nothing in it.

use std::{convert::Infallible, sync::Arc, time::Duration};

use async_imap::{Client, error::Error, types::UnsolicitedResponse};
use futures_util::TryStreamExt;
use rustls::{ClientConfig, RootCertStore, pki_types::ServerName};
use serde::{Deserialize, Serialize};
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::{Email, letter};
use crate::{
    Fault, Host, MailAccount, Media,
    http::{CALL_TIMEOUT, FILE_TIMEOUT},
};

/// The rest of a larger mail is not fetched.
const MAIL_BYTES: u32 = 40 << 20;
/// Routers forget a connection that is quiet for much longer.
const IDLE: Duration = Duration::from_secs(5 * 60);
/// For a server without IDLE.
const POLL: Duration = Duration::from_secs(60);
/// For the difference between the server's clock and ours, in seconds.
const SKEW: i64 = 600;

type Session = async_imap::Session<TlsStream<TcpStream>>;

/// Times are in seconds since 1970.
#[derive(Serialize, Deserialize)]
struct Position {
    validity: u32,
    next: u32,
    /// When the server got the last mail that was dealt with, or else when Creel first looked.
    arrived: i64,
    /// Mail below this number was there when the server renumbered the inbox, and may have been dealt with before.
    renumbered: u32,
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Passing(format!("IMAP: {error}"))
    }
}

async fn within<T, E: Into<Fault>>(limit: Duration, call: impl Future<Output = Result<T, E>>) -> Result<T, Fault> {
    timeout(limit, call)
        .await
        .map_err(|_| Fault::Passing("the IMAP server does not answer".into()))?
        .map_err(Into::into)
}

pub async fn connect(MailAccount { imap, user, password, .. }: &MailAccount) -> Result<Session, Fault> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[allow(
        deprecated,
        reason = "it takes the provider that the program has installed, as every other client here does"
    )]
    let tls = TlsConnector::from(Arc::new(ClientConfig::builder().with_root_certificates(roots).with_no_client_auth()));
    let name = ServerName::try_from(imap.host.clone()).map_err(|error| Fault::Setup(format!("EMAIL_IMAP: {error}")))?;
    let connecting = async {
        let mut stream =
            TcpStream::connect((&*imap.host, imap.port.unwrap_or(if imap.starttls { 143 } else { 993 }))).await?;
        if imap.starttls {
            let mut plain = Client::new(stream);
            plain.run_command_and_check_ok("STARTTLS", None).await?;
            stream = plain.into_inner();
        }
        match Client::new(tls.connect(name, stream).await?).login(user, password).await {
            Err((Error::No(cause), _)) if !cause.contains("UNAVAILABLE") => {
                Err(Fault::Setup("the IMAP server refused the login. Check EMAIL_USER and EMAIL_PASSWORD".into()))
            }
            session => session.map_err(|(error, _)| error.into()),
        }
    };
    within(CALL_TIMEOUT, connecting).await
}

pub async fn follow(email: &Email, host: &dyn Host) -> Result<Infallible, Fault> {
    let (mut session, key) = (connect(&email.account).await?, format!("position/{}", email.account.address));
    let can_idle = within(CALL_TIMEOUT, session.capabilities()).await?.has_str("IDLE");
    let inbox = within(CALL_TIMEOUT, session.examine("INBOX")).await?;
    let (validity, end) = inbox
        .uid_validity
        .zip(inbox.uid_next)
        .ok_or(Fault::Setup("the IMAP server does not number its mail".into()))?;
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().cast_signed();
    let mut position = match host.recall(&key).await?.and_then(|known| serde_json::from_str::<Position>(&known).ok()) {
        None => Position { validity, next: end, arrived: now, renumbered: 0 },
        Some(known) if known.validity != validity => Position { validity, next: 1, renumbered: end, ..known },
        Some(known) => known,
    };
    host.remember(&key, &serde_json::to_string(&position)?).await?;
    host.connected(&email.account.address);
    loop {
        for (uid, arrived, bytes) in within(FILE_TIMEOUT, new_mail(&mut session, &position)).await? {
            let raw = within(FILE_TIMEOUT, fetch(&mut session, uid)).await?;
            // A move to another server may have given old mail a new time of arrival, but not a new date.
            let dated_after = if uid < position.renumbered { position.arrived - SKEW } else { i64::MIN };
            match letter::read(&raw, &email.account, dated_after) {
                Ok(mut letter) => {
                    letter.received.media.extend(
                        (bytes > MAIL_BYTES).then(|| Media::described("The mail is cut off at 40 MiB.".into())),
                    );
                    email.take(host, letter).await?;
                }
                Err(letter::Passed::Unproven(advice)) => host.advise(&advice),
                Err(letter::Passed::NotForUs) => {}
            }
            position.next = uid + 1;
            if uid >= position.renumbered {
                position.arrived = arrived;
            }
            host.remember(&key, &serde_json::to_string(&position)?).await?;
        }
        // News that came along with another answer is not told again.
        let told = std::iter::from_fn(|| session.unsolicited_responses.try_recv().ok());
        match (told.filter(|news| matches!(news, UnsolicitedResponse::Exists(_))).count(), can_idle) {
            (1.., _) => {}
            (0, true) => session = idle(session).await?,
            (0, false) => {
                tokio::time::sleep(POLL).await;
                within(CALL_TIMEOUT, session.noop()).await?;
            }
        }
    }
}

/// Each one's number, time of arrival and size.
async fn new_mail(session: &mut Session, position: &Position) -> Result<Vec<(u32, i64, u32)>, Error> {
    let listed = session.uid_fetch(format!("{}:*", position.next), "(UID INTERNALDATE RFC822.SIZE)").await?;
    let listed =
        listed.try_filter_map(async |mail| Ok((|| Some((mail.uid?, mail.internal_date()?.timestamp(), mail.size?)))()));
    let mut found: Vec<_> = listed.try_collect().await?;
    // A range that ends in `*` always holds the last mail.
    found.retain(|(uid, arrived, _)| {
        *uid >= position.next && (*uid >= position.renumbered || *arrived >= position.arrived)
    });
    found.sort_unstable();
    Ok(found)
}

async fn fetch(session: &mut Session, uid: u32) -> Result<Vec<u8>, Error> {
    let parts: Vec<_> =
        session.uid_fetch(uid.to_string(), format!("BODY.PEEK[]<0.{MAIL_BYTES}>")).await?.try_collect().await?;
    Ok(parts.iter().find_map(|part| part.body()).unwrap_or_default().into())
}

async fn idle(session: Session) -> Result<Session, Fault> {
    let mut idle = session.idle();
    within(CALL_TIMEOUT, idle.init()).await?;
    let (news, _keep_waiting) = idle.wait_with_timeout(IDLE);
    // The library's own limit begins again with each of the server's signs of life.
    if let Ok(news) = timeout(IDLE, news).await {
        news?;
    }
    within(CALL_TIMEOUT, idle.done()).await
}
