//! The device's login, and a running client whose callbacks become one stream.

use std::{fs, path::Path, sync::Arc, time::UNIX_EPOCH};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use whatsapp_rust::{
    Client, InboundDurabilityHook, anyhow,
    pair_code::PairCodeOptions,
    prelude::{Bot, BotHandle, Event, EventHandler, InboundMessage},
};
use whatsapp_rust_sqlite_storage::SqliteStore;

use super::passing;
use crate::{Fault, LoginCode, WAITING_EVENTS};

const LINK_FILE: &str = "link.json";

/// Its file exists while the device is linked.
#[derive(Clone, Serialize, Deserialize)]
pub struct Link {
    pub number: String,
    /// In seconds since 1970. Nothing older is answered.
    pub since: i64,
}

impl Link {
    pub fn read(folder: &Path) -> Result<Self, Fault> {
        let link = fs::read(folder.join(LINK_FILE)).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        link.ok_or(Fault::Setup(
            "no phone is linked, or it has logged Creel out. Run `creel channel login whatsapp`".into(),
        ))
    }

    pub fn write(&self, folder: &Path) -> Result<(), Fault> {
        Ok(fs::write(folder.join(LINK_FILE), serde_json::to_vec(self)?)?)
    }

    pub fn remove(folder: &Path) -> Result<Self, Fault> {
        fs::remove_file(folder.join(LINK_FILE))?;
        Self::read(folder)
    }
}

pub enum Happening {
    /// WhatsApp is told that they have arrived only once the sender is used.
    Messages(Vec<InboundMessage>, oneshot::Sender<()>),
    Event(Arc<Event>),
}

#[derive(Clone)]
struct Funnel(mpsc::Sender<Happening>);

impl EventHandler for Funnel {
    fn handle_event(&self, event: Arc<Event>) {
        // This cannot wait for room, so receipts and the like must not take the room of what is read.
        let is_read = match &*event {
            Event::Messages(batch) => !batch.hook_committed,
            Event::Connected(_) | Event::Disconnected(_) | Event::GroupUpdate(_) => true,
            Event::LoggedOut(_) | Event::TemporaryBan(_) | Event::ClientOutdated(_) | Event::StreamReplaced(_) => true,
            Event::PairingQrCode(_) | Event::PairingCode(_) | Event::PairError(_) | Event::PairingCodeError(_) => true,
            _ => false,
        };
        if is_read {
            let _ = self.0.try_send(Happening::Event(event));
        }
    }
}

#[async_trait]
impl InboundDurabilityHook for Funnel {
    async fn on_messages(&self, _: Arc<Client>, batch: &[InboundMessage]) -> anyhow::Result<()> {
        let (commit, committed) = oneshot::channel();
        let _ = self.0.send(Happening::Messages(batch.into(), commit)).await;
        Ok(committed.await?)
    }
}

pub struct Running {
    pub client: Arc<Client>,
    bot: BotHandle,
    happenings: mpsc::Receiver<Happening>,
}

pub async fn start(folder: &Path, phone: Option<String>) -> Result<Running, Fault> {
    let store = SqliteStore::new(&folder.join("session.db").to_string_lossy()).await.map_err(passing)?;
    let (sender, happenings) = mpsc::channel(WAITING_EVENTS);
    let builder = Bot::builder().with_backend(store).skip_history_sync();
    let mut builder = builder.with_event_handler(Funnel(sender.clone())).with_inbound_durability_hook(Funnel(sender));
    if let Some(phone_number) = phone {
        builder = builder.with_pair_code(PairCodeOptions { phone_number, ..Default::default() });
    }
    let bot = builder.build().await.map_err(passing)?.spawn();
    Ok(Running { client: bot.client(), bot, happenings })
}

impl Running {
    pub async fn next(&mut self) -> Result<Happening, Fault> {
        tokio::select! {
            biased;
            Some(happening) = self.happenings.recv() => Ok(happening),
            () = &mut self.bot => Err(Fault::Passing("the connection has ended".into())),
        }
    }

    pub async fn stop(self) {
        drop(self.happenings);
        self.client.disconnect().await;
    }
}

/// Returns the number.
pub async fn login(folder: &Path, phone: Option<String>, show: &(dyn Fn(LoginCode) + Sync)) -> Result<String, Fault> {
    if let Ok(Link { number, .. }) = Link::read(folder) {
        return Err(Fault::Setup(format!(
            "+{number} is linked already. To change that, log Creel out on the phone while Creel runs"
        )));
    }
    let _ = fs::remove_dir_all(folder);
    fs::create_dir_all(folder)?;
    let (by_scan, since) = (phone.is_none(), UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().cast_signed());
    let mut running = start(folder, phone).await?;
    let linked = tokio::time::timeout(std::time::Duration::from_secs(240), async {
        loop {
            // A message that is not taken comes again once Creel runs.
            let Happening::Event(event) = running.next().await? else { continue };
            match &*event {
                Event::PairingQrCode(qr) if by_scan => show(LoginCode::Scan(qr.code.clone())),
                Event::PairingCode(code) => show(LoginCode::Type(code.code.clone())),
                Event::PairError(error) => return Err(passing(&error.error)),
                Event::PairingCodeError(_) => {
                    return Err(passing("no code was given. Check the number, with its country code"));
                }
                // The phone counts the login as done only after the device's first connection.
                Event::Connected(_) if let Some(me) = running.client.pn() => return Ok(me.user.to_string()),
                _ => {}
            }
        }
    });
    let linked = linked.await;
    running.stop().await;
    let link = Link {
        number: linked
            .map_err(|_| passing("no phone was linked in four minutes. Check the network, and try again"))??,
        since,
    };
    link.write(folder).map(|()| link.number)
}
