//! Telegram, by long polling. Asking for later updates is what confirms the earlier ones.

mod bot;
mod incoming;

use std::{convert::Infallible, time::Duration};

use async_trait::async_trait;
use bot::Bot;
use frankenstein::{
    AsyncTelegramApi, ParseMode,
    methods::{
        AnswerCallbackQueryParams, GetFileParams, GetUpdatesParams, SendChatActionParams, SendMessageParams,
        SetMyCommandsParams, SetMyNameParams,
    },
    response::MethodResponse,
    types::{
        AllowedUpdate, BotCommand, ChatAction, InlineKeyboardButton, InlineKeyboardMarkup, LinkPreviewOptions,
        ReplyMarkup,
    },
    updates::{Update, UpdateContent},
};
use incoming::Identity;
use serde::de::IgnoredAny;
use serde_json::Value;
use tokio::sync::Mutex;

use crate::{
    Channel, Fault, File, Host, Place, Text,
    markdown::{Dialect, dialects::TELEGRAM},
};

const POLL: Duration = Duration::from_secs(50);
/// An album's pictures come as separate updates, this close together at most.
const ALBUM_WAIT: Duration = Duration::from_millis(700);
/// The sign lasts five seconds.
const TYPING: Duration = Duration::from_secs(4);
const PRIVACY: &str = "group privacy is on, so in groups the bot sees only commands and replies to it, unless it is an \
                       administrator. Turn it off with /setprivacy at @BotFather, then add the bot to the group again";

pub struct Telegram {
    bot: Bot,
    /// Bots that only send, each under one name.
    pool: Vec<Bot>,
    assigning: Mutex<()>,
}

impl Telegram {
    pub fn new(http: &reqwest::Client, base: &str, token: &str, pool: &[String]) -> Result<Self, String> {
        let bot = |name: &str, token: &str| {
            Bot::new(http, base, token)
                .ok_or_else(|| format!("{name} is not as @BotFather gives it: digits, a colon and a key"))
        };
        let pool = pool.iter().map(|token| bot("a token in TELEGRAM_BOT_POOL", token)).collect::<Result<_, _>>()?;
        Ok(Self { bot: bot("TELEGRAM_BOT_TOKEN", token)?, pool, assigning: Mutex::default() })
    }

    /// As raw JSON, so that one update of an unknown shape does not hold up the rest.
    async fn updates(&self, offset: Option<i64>, wait: Duration) -> Result<Vec<Value>, Fault> {
        let kinds = vec![AllowedUpdate::Message, AllowedUpdate::CallbackQuery];
        let params = GetUpdatesParams::builder()
            .maybe_offset(offset)
            .timeout(wait.as_secs() as u32)
            .allowed_updates(kinds)
            .build();
        self.bot.request("getUpdates", Some(params)).await.map(|answer: MethodResponse<_>| answer.result)
    }

    /// A batch that does not end in the middle of an album.
    async fn batch(&self, offset: Option<i64>, wait: Duration) -> Result<Vec<Value>, Fault> {
        let (mut updates, mut before) = (self.updates(offset, wait).await?, 0);
        while updates.len() > before && updates.last().is_some_and(|last| last["message"]["media_group_id"].is_string())
        {
            tokio::time::sleep(ALBUM_WAIT).await;
            before = updates.len();
            updates = self.updates(offset, Duration::ZERO).await?;
        }
        Ok(updates)
    }

    /// `updates` is one update, or an album.
    async fn handle(&self, host: &dyn Host, me: &Identity, updates: &[Value]) -> Result<(), Fault> {
        let mut album = Vec::new();
        for update in updates {
            match serde_json::from_value(update.clone()).map(|update: Update| update.content) {
                Ok(UpdateContent::Message(message)) => match (message.migrate_from_chat_id, message.migrate_to_chat_id)
                {
                    (None, None) => album.extend(incoming::message(&message, me)),
                    (from, to) => {
                        host.moved(
                            &from.unwrap_or(message.chat.id).to_string(),
                            &to.unwrap_or(message.chat.id).to_string(),
                        )
                        .await?
                    }
                },
                Ok(UpdateContent::CallbackQuery(press)) => {
                    if let Some(received) = incoming::press(&press) {
                        host.receive(received).await?;
                    }
                    let _ = self
                        .bot
                        .answer_callback_query(
                            &AnswerCallbackQueryParams::builder().callback_query_id(press.id).build(),
                        )
                        .await;
                }
                Ok(_) => {}
                Err(error) => host.advise(&format!("a message could not be read, and was passed over ({error})")),
            }
        }
        match album.into_iter().reduce(incoming::join) {
            Some(received) => host.receive(received).await,
            None => Ok(()),
        }
    }

    /// The pool's bot for this name. The first free one is renamed for it, and stays assigned.
    async fn voice(&self, host: &dyn Host, name: &str) -> Result<Option<&Bot>, Fault> {
        let (_assigning, mut free) = (self.assigning.lock().await, None);
        for bot in &self.pool {
            match host.recall(&format!("pool/{}", bot.id)).await? {
                Some(assigned) if assigned == name => return Ok(Some(bot)),
                assigned => free = free.or(assigned.is_none().then_some(bot)),
            }
        }
        // Telegram allows few renames, and answers the next with a wait of hours.
        let Some(bot) = free else { return Ok(None) };
        if bot.set_my_name(&SetMyNameParams::builder().name(name).build()).await.is_err() {
            return Ok(None);
        }
        host.remember(&format!("pool/{}", bot.id), name).await.map(|()| Some(bot))
    }
}

#[async_trait]
impl Channel for Telegram {
    async fn listen(&self, host: &dyn Host) -> Result<Infallible, Fault> {
        let user = self.bot.get_me().await?.result;
        let ids = self.pool.iter().chain([&self.bot]).map(|bot| bot.id).collect();
        let me = Identity { ids, mention: format!("@{}", user.username.unwrap_or_default()) };
        let menu = host
            .commands()
            .into_iter()
            .map(|(name, help)| BotCommand::builder().command(name).description(help).build());
        let _ = self.bot.set_my_commands(&SetMyCommandsParams::builder().commands(menu.collect()).build()).await;

        let mut updates = self.batch(None, Duration::ZERO).await?;
        host.connected(&me.mention);
        if user.can_read_all_group_messages == Some(false) {
            host.advise(PRIVACY);
        }
        loop {
            let album = |update: &Value| update["message"]["media_group_id"].as_str().map(String::from);
            for together in updates.chunk_by(|one, other| album(one).is_some() && album(one) == album(other)) {
                self.handle(host, &me, together).await?;
            }
            // After a week of silence Telegram numbers its updates afresh, so a confirmed offset is not kept.
            let offset = updates.last().and_then(|last| last["update_id"].as_i64()).map(|id| id + 1);
            updates = self.batch(offset, POLL).await?;
        }
    }

    async fn identify(&self) -> Result<String, Fault> {
        Ok(format!("@{}", self.bot.get_me().await?.result.username.unwrap_or_default()))
    }

    fn dialect(&self) -> &'static Dialect {
        &TELEGRAM
    }

    async fn send_text(&self, host: &dyn Host, place: &Place, text: &Text<'_>) -> Result<(), Fault> {
        let (chat, thread) = ids(place)?;
        let keys = text.buttons.iter().map(|button| {
            vec![InlineKeyboardButton::builder().text(button.short_label()).callback_data(&button.command).build()]
        });
        let keyboard = InlineKeyboardMarkup::builder().inline_keyboard(keys.collect()).build();
        let params = |body: &str| {
            SendMessageParams::builder()
                .chat_id(chat)
                .maybe_message_thread_id(thread)
                .text(body)
                // Telegram would fetch any address that the agent writes, whatever the group's network rule.
                .link_preview_options(LinkPreviewOptions::builder().is_disabled(true).build())
                .maybe_parse_mode((!text.plain).then_some(ParseMode::Html))
                .maybe_reply_markup(
                    (!text.buttons.is_empty()).then(|| ReplyMarkup::InlineKeyboardMarkup(keyboard.clone())),
                )
                .build()
        };
        // Only groups hold other bots. The reply is not parsed: a message that was sent must never look unsent.
        if let Some(name) = text.sender.filter(|_| chat < 0)
            && let Some(bot) = self.voice(host, name).await?
        {
            match bot.request::<_, IgnoredAny>("sendMessage", Some(params(text.body()))).await {
                Err(Fault::Lasting(_) | Fault::Setup(_)) => host.advise(&format!(
                    "the pool's bot {} cannot write in {chat}. Check its token, and add it to that group",
                    bot.id
                )),
                sent => return sent.map(drop),
            }
        }
        self.bot.request::<_, IgnoredAny>("sendMessage", Some(params(&text.signed(&TELEGRAM)))).await.map(drop)
    }

    async fn send_file(&self, _: &dyn Host, place: &Place, file: &File<'_>) -> Result<(), Fault> {
        let (chat, thread) = ids(place)?;
        if [".jpg", ".jpeg", ".png"].iter().any(|ending| file.name.to_lowercase().ends_with(ending)) {
            match self.bot.upload("Photo", chat, thread, file).await {
                Err(Fault::Lasting(_)) => {}
                sent => return sent,
            }
        }
        self.bot.upload("Document", chat, thread, file).await
    }

    async fn typing(&self, place: &Place, on: bool) -> Result<Option<Duration>, Fault> {
        let (chat, thread) = ids(place)?;
        if on {
            let params = SendChatActionParams::builder()
                .chat_id(chat)
                .maybe_message_thread_id(thread)
                .action(ChatAction::Typing)
                .build();
            self.bot.send_chat_action(&params).await?;
        }
        Ok(Some(TYPING))
    }

    async fn download(&self, source: &str, limit: usize) -> Result<Vec<u8>, Fault> {
        let file = self.bot.get_file(&GetFileParams::builder().file_id(source).build()).await?.result;
        self.bot
            .download(&file.file_path.ok_or_else(|| Fault::Lasting("Telegram no longer has it".into()))?, limit)
            .await
    }
}

fn ids(place: &Place) -> Result<(i64, Option<i32>), Fault> {
    let wrong = |_| Fault::Lasting("a Telegram chat's id is a number. `creel chats` lists them".into());
    Ok((place.chat.parse().map_err(wrong)?, place.thread.as_deref().map(str::parse).transpose().map_err(wrong)?))
}
