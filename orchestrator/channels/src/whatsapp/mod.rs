//! WhatsApp, as a linked device. This file is all that speaks to the library's client; `incoming` reads its events.

mod incoming;
mod link;
#[cfg(test)]
mod tests;

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use async_trait::async_trait;
use incoming::{Contacts, Inbox, Me};
pub use link::login;
use link::{Happening, Link};
use tokio::sync::watch;
use whatsapp_rust::{
    Client, Jid, SendError, SendOptions, UploadOptions,
    media::{self, DocumentOptions, ImageOptions},
    prelude::{MessageBuilderExt, wa},
    wacore::download::MediaType,
};

use crate::{
    Channel, Fault, File, Footing, Host, Place, Text, WhatsAppAccount,
    markdown::{Dialect, dialects::WHATSAPP},
};

pub struct WhatsApp {
    account: WhatsAppAccount,
    connection: watch::Sender<Option<(Arc<Client>, Link)>>,
}

impl WhatsApp {
    pub fn new(account: WhatsAppAccount) -> Self {
        Self { account, connection: watch::Sender::new(None) }
    }

    fn connected(&self) -> Result<(Arc<Client>, Link), Fault> {
        self.connection.borrow().clone().ok_or(Fault::Passing("WhatsApp is not connected".into()))
    }

    async fn send(&self, place: &Place, key: &str, message: wa::Message) -> Result<(), Fault> {
        let (client, link) = self.connected()?;
        let options = SendOptions::default().with_message_id(incoming::own_id(&link, key));
        match client.send_message_with_options(incoming::address(&place.chat)?, message, options).await {
            Ok(_) => Ok(()),
            Err(SendError::InvalidRequest(cause)) => Err(Fault::Lasting(cause)),
            Err(error) => Err(passing(error)),
        }
    }

    fn signed(&self, text: &Text<'_>) -> String {
        Text { sender: text.sender.or(self.account.signature.as_deref()), ..*text }.signed(&WHATSAPP)
    }
}

fn passing(error: impl std::fmt::Display) -> Fault {
    Fault::Passing(error.to_string())
}

#[async_trait]
impl Contacts for Arc<Client> {
    async fn phone_of(&self, lid: &Jid) -> Option<String> {
        Some(self.get_lid_pn_entry(lid).await.ok()??.phone_number.to_string())
    }

    async fn subject_of(&self, group: &Jid) -> Option<String> {
        let metadata = tokio::time::timeout(Duration::from_secs(5), self.groups().get_metadata(group)).await;
        Some(metadata.ok()?.ok()?.subject)
    }
}

#[async_trait]
impl Channel for WhatsApp {
    async fn listen(&self, host: &dyn Host) -> Result<Infallible, Fault> {
        let link = Link::read(&self.account.folder)?;
        let mut running = link::start(&self.account.folder, None).await?;
        let me = Me { link: link.clone(), lid: running.client.lid(), shared: self.account.signature.is_some() };
        let mut inbox = Inbox { me, contacts: Arc::clone(&running.client), subjects: HashMap::new() };
        self.connection.send_replace(Some((Arc::clone(&running.client), link)));
        let fault = loop {
            let handled = match running.next().await {
                Ok(Happening::Messages(batch, committed)) => {
                    inbox.take(host, &batch).await.map(|()| _ = committed.send(()))
                }
                Ok(Happening::Event(event)) => inbox.notice(host, &event, &self.account.folder).await,
                Err(fault) => Err(fault),
            };
            if let Err(fault) = handled {
                break fault;
            }
        };
        self.connection.send_replace(None);
        running.stop().await;
        Err(fault)
    }

    async fn identify(&self) -> Result<String, Fault> {
        Link::read(&self.account.folder).map(|link| format!("+{}", link.number))
    }

    fn dialect(&self) -> &'static Dialect {
        &WHATSAPP
    }

    fn footing(&self) -> Footing {
        if self.account.signature.is_some() { Footing::OwnersAccount } else { Footing::OwnAccount }
    }

    async fn send_text(&self, _: &dyn Host, place: &Place, text: &Text<'_>) -> Result<(), Fault> {
        self.send(place, text.key, wa::Message::text(self.signed(text))).await
    }

    async fn send_file(&self, _: &dyn Host, place: &Place, file: &File<'_>) -> Result<(), Fault> {
        let (mimetype, caption) = (Some(file.media_type().to_string()), self.account.signature.clone());
        let is_photo = matches!(mimetype.as_deref(), Some("image/jpeg" | "image/png")) && file.bytes.len() < 5 << 20;
        let kind = if is_photo { MediaType::Image } else { MediaType::Document };
        let upload =
            self.connected()?.0.upload(file.bytes.into(), kind, UploadOptions::default()).await.map_err(passing)?;
        let message = match is_photo {
            true => media::image_message(upload, ImageOptions { mimetype, caption, ..Default::default() }),
            false => media::document_message(
                upload,
                DocumentOptions { mimetype, caption, file_name: Some(file.name.into()), ..Default::default() },
            ),
        };
        self.send(place, file.key, message).await
    }

    async fn typing(&self, place: &Place, on: bool) -> Result<Option<Duration>, Fault> {
        let (client, chat) = (self.connected()?.0, incoming::address(&place.chat)?);
        let sent = if on {
            client.chatstate().send_composing(&chat).await
        } else {
            client.chatstate().send_paused(&chat).await
        };
        sent.map(|()| Some(Duration::from_secs(10))).map_err(passing)
    }

    async fn download(&self, source: &str, limit: usize) -> Result<Vec<u8>, Fault> {
        let bytes = self.connected()?.0.download_from_params(&incoming::download_of(source)?).await.map_err(passing)?;
        if bytes.len() > limit { Err(Fault::too_large(limit)) } else { Ok(bytes) }
    }
}
