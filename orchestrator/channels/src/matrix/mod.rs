//! Matrix, with end-to-end encryption.

mod incoming;
mod session;

use std::{convert::Infallible, time::Duration};

use async_trait::async_trait;
use matrix_sdk::{
    Client, Room, RoomState,
    attachment::AttachmentConfig,
    media::{MediaFormat, MediaRequestParameters},
    room::reply::{EnforceThread, Reply},
    ruma::{
        RoomId,
        api::error::{ErrorKind, RetryAfter},
        events::{
            Mentions,
            room::message::{AddMentions, ReplyWithinThread},
        },
    },
};
use serde_json::json;
use tokio::sync::watch;

use crate::{
    Channel, Fault, File, Host, MatrixAccount, Place, Text,
    markdown::{Dialect, dialects::MATRIX},
};

/// The library shows the sign for four seconds.
const TYPING_RENEWAL: Duration = Duration::from_millis(3100);

pub struct Matrix {
    account: MatrixAccount,
    client: watch::Sender<Option<Client>>,
}

impl Matrix {
    pub fn new(account: MatrixAccount) -> Self {
        Self { account, client: watch::Sender::new(None) }
    }

    fn client(&self) -> Result<Client, Fault> {
        self.client.borrow().clone().ok_or(Fault::Passing("Matrix is not connected".into()))
    }

    async fn room(&self, place: &Place) -> Result<Room, Fault> {
        let client = self.client()?;
        let room = RoomId::parse(&place.chat).ok().and_then(|id| client.get_room(&id));
        match room.map(|room| (room.state(), room)) {
            Some((RoomState::Joined, room)) => Ok(room),
            Some((RoomState::Invited, room)) => Ok(room.join().await.map(|()| room)?),
            _ => Err(Fault::Lasting("the bot is not in that room. Invite it".into())),
        }
    }
}

impl From<matrix_sdk::Error> for Fault {
    fn from(error: matrix_sdk::Error) -> Self {
        let status = error.as_client_api_error().map(|error| error.status_code.as_u16());
        match (error.client_api_error_kind(), status) {
            (Some(ErrorKind::LimitExceeded(limit)), _) => match limit.retry_after {
                Some(RetryAfter::Delay(wait)) => Self::wait(wait.as_secs_f64()),
                _ => Self::wait(5.0),
            },
            (_, Some(401)) => Self::Setup(session::ENDED.into()),
            (_, Some(400..500)) => Self::Lasting(error.to_string()),
            _ if matches!(error, matrix_sdk::Error::Media(_)) => Self::Lasting(error.to_string()),
            _ => Self::unreachable(&error),
        }
    }
}

#[async_trait]
impl Channel for Matrix {
    async fn listen(&self, host: &dyn Host) -> Result<Infallible, Fault> {
        let client = match self.client() {
            Ok(client) => client,
            Err(_) => session::open(&self.account).await?,
        };
        let Err(fault) =
            incoming::follow(&client, host, &|| drop(self.client.send_replace(Some(client.clone())))).await;
        if fault == Fault::Setup(session::ENDED.into()) {
            self.client.send_replace(None);
            session::forget(&self.account)?;
        }
        Err(fault)
    }

    async fn identify(&self) -> Result<String, Fault> {
        Ok(session::open(&self.account).await?.whoami().await.map_err(matrix_sdk::Error::from)?.user_id.into())
    }

    fn dialect(&self) -> &'static Dialect {
        &MATRIX
    }

    async fn send_text(&self, _: &dyn Host, place: &Place, text: &Text<'_>) -> Result<(), Fault> {
        // With an empty list of mentions, no word in the text pings anyone.
        let mut content = json!({
            "msgtype": "m.text", "body": Text { plain: true, ..*text }.signed(&MATRIX), "m.mentions": {},
            "format": "org.matrix.custom.html", "formatted_body": Text { plain: false, ..*text }.signed(&MATRIX),
        });
        if let Some(root) = &place.thread {
            content["m.relates_to"] = json!({"rel_type": "m.thread", "event_id": root, "is_falling_back": true, "m.in_reply_to": {"event_id": root}});
        }
        self.room(place).await?.send_raw("m.room.message", content).with_transaction_id(text.key.into()).await?;
        Ok(())
    }

    async fn send_file(&self, _: &dyn Host, place: &Place, file: &File<'_>) -> Result<(), Fault> {
        let reply = place.thread.as_deref().and_then(|root| root.try_into().ok()).map(|event_id| Reply {
            event_id,
            enforce_thread: EnforceThread::Threaded(ReplyWithinThread::No),
            add_mentions: AddMentions::No,
        });
        let config = AttachmentConfig::new().txn_id(file.key.into()).mentions(Some(Mentions::new())).reply(reply);
        self.room(place).await?.send_attachment(file.name, &file.media_type(), file.bytes.into(), config).await?;
        Ok(())
    }

    async fn typing(&self, place: &Place, on: bool) -> Result<Option<Duration>, Fault> {
        self.room(place).await?.typing_notice(on).await?;
        Ok(Some(TYPING_RENEWAL))
    }

    async fn download(&self, source: &str, limit: usize) -> Result<Vec<u8>, Fault> {
        let request = MediaRequestParameters { source: serde_json::from_str(source)?, format: MediaFormat::File };
        let bytes = self.client()?.media().get_media_content(&request, false).await?;
        if bytes.len() > limit { Err(Fault::too_large(limit)) } else { Ok(bytes) }
    }
}
