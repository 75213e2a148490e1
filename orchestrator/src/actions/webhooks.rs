//! Webhooks: making them, and taking a delivery.

use std::fmt;

use chrono::{TimeDelta, Utc};
use hmac::{Hmac, KeyInit, Mac};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::{Actions, Reply, reply, tasks};
use crate::{
    config::Zone,
    names::{ChatId, GroupName, HookName},
    refusal::refuse,
    store::{Cause, Context, Db, PastRun, Webhook, Work},
};

/// It fits in a mailbox file even if JSON must escape every byte.
pub const MAX_PAYLOAD_BYTES: usize = 512 << 10;
const PER_MINUTE: u64 = 60;
const MAX_ID_BYTES: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct NewWebhook {
    pub name: HookName,
    /// What the agent is to do with each delivery
    #[arg(long)]
    pub prompt: Option<String>,
    /// As a task's script, with the body on standard input
    #[arg(long)]
    pub script: Option<String>,
    /// A workflow to run in their place, with the body as its input `payload`
    #[arg(long)]
    #[schemars(skip)]
    pub workflow: Option<crate::names::WorkflowName>,
    /// Whether a run knows the chat's conversation; isolated by default
    #[arg(long)]
    #[schemars(skip)]
    pub context: Option<Context>,
    /// Where its answers go; the group's first chat by default
    #[arg(long)]
    #[schemars(skip)]
    pub chat: Option<ChatId>,
    #[arg(short, long)]
    pub group: Option<GroupName>,
}

impl NewWebhook {
    pub(super) fn work(&self) -> anyhow::Result<Work> {
        let Self { prompt, script, context, chat, workflow, .. } = self.clone();
        let workflow = workflow.map(|name| crate::store::WorkflowCall::new(name, &[]));
        tasks::checked(Work { prompt, script, context: context.unwrap_or(Context::Isolated), chat, workflow })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct WebhookView {
    pub name: HookName,
    pub group: GroupName,
    pub path: String,
    #[serde(flatten)]
    pub work: Work,
    /// Given only as it is made. It is no part of the wording, which reaches chats, agents and the audit log.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    pub timezone: Zone,
    pub runs: Vec<PastRun>,
}

impl fmt::Display for WebhookView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, group, path, work, runs, timezone, .. } = self;
        write!(f, "Webhook `{name}` of `{group}`: POST {path}\n{}", reply::work_text(work, runs, *timezone))
    }
}

pub struct Delivery {
    pub name: HookName,
    pub proof: Proof,
    pub id: Option<String>,
    pub body: bytes::Bytes,
}

pub enum Proof {
    Secret(String),
    /// `sha256=` and the body's HMAC in hex.
    Signature(String),
}

impl Delivery {
    fn is_genuine(&self, secret: &str) -> bool {
        match &self.proof {
            Proof::Secret(given) => given.as_bytes().ct_eq(secret.as_bytes()).into(),
            Proof::Signature(given) => {
                let signature =
                    given.to_lowercase().strip_prefix("sha256=").and_then(|digits| hex::decode(digits).ok());
                let mac = Hmac::<Sha256>::new_from_slice(secret.as_bytes()).ok();
                mac.zip(signature)
                    .is_some_and(|(mac, signature)| mac.chain_update(&self.body).verify_slice(&signature).is_ok())
            }
        }
    }
}

impl Actions {
    pub(super) fn check_webhook(&self, db: &Db, group: &GroupName, new: &NewWebhook) -> anyhow::Result<Work> {
        if db.webhooks(None)?.iter().any(|hook| hook.name == new.name) {
            refuse!(Conflict, "The webhook `{}` exists already.", new.name);
        }
        self.require_chat(group, new.chat.as_ref())?;
        new.work()
    }

    pub(super) fn add_webhook(&self, db: &Db, group: &GroupName, new: &NewWebhook) -> anyhow::Result<Reply> {
        let work = self.check_webhook(db, group, new)?;
        self.give_new_secret(db, Webhook { name: new.name.clone(), group: group.clone(), work, secret: String::new() })
    }

    pub(super) fn give_new_secret(&self, db: &Db, hook: Webhook) -> anyhow::Result<Reply> {
        let hook = Webhook { secret: uuid::Uuid::new_v4().simple().to_string(), ..hook };
        db.save_webhook(&hook)?;
        Ok(Reply::Webhook(Box::new(WebhookView {
            secret: Some(hook.secret.clone()),
            ..self.webhook_view(db, hook, 0)?
        })))
    }

    pub(super) fn webhook_view(&self, db: &Db, hook: Webhook, runs: u32) -> anyhow::Result<WebhookView> {
        let Webhook { name, group, work, .. } = hook;
        let (path, runs) = (format!("/hooks/{name}"), db.past_runs(Cause::Webhook(&name), runs)?);
        Ok(WebhookView { name, group, path, work, secret: None, timezone: Zone(self.settings.zone), runs })
    }

    /// Returns once the delivery is on disk, and says whether it is new.
    pub async fn deliver(&self, delivery: Delivery) -> anyhow::Result<bool> {
        let (name, groups) = (delivery.name.clone(), self.groups.clone());
        let hook = self.store.run(move |db| db.webhook(&name)).await?;
        if !delivery.is_genuine(&hook.secret) {
            refuse!(
                Unauthorized,
                "Send the webhook's secret in X-Creel-Secret, or sign the body in X-Hub-Signature-256."
            );
        }
        if delivery.id.as_ref().is_some_and(|id| id.len() > MAX_ID_BYTES) {
            refuse!(Invalid, "A delivery's id has at most {MAX_ID_BYTES} bytes.");
        }
        let body = &delivery.body;
        let payload = creel_protocol::text::decode(body).unwrap_or_else(|_| String::from_utf8_lossy(body).into_owned());
        let taken = self.store.run(move |db| {
            let (Webhook { name, group, work, .. }, now) = (&hook, Utc::now());
            // The webhook may have been removed or given a new secret since the delivery was checked.
            if db.webhook(name)?.secret != hook.secret {
                refuse!(Unauthorized, "The webhook has a new secret.");
            }
            groups.require(group)?;
            if !db.add_delivery(name, delivery.id.as_deref())? {
                return Ok(false);
            }
            if db.deliveries_since(name, now - TimeDelta::minutes(1))? > PER_MINUTE {
                refuse!(TooMany, "A webhook takes {PER_MINUTE} deliveries a minute. Send this one again later.");
            }
            let chat = groups.chat_for(group, work.chat.as_ref());
            db.start_run(Cause::Webhook(name), now, (group, &chat), work, Some(payload)).map(|()| true)
        });
        taken.await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Test case 2 of RFC 4231.
    #[test]
    fn a_signature_holds_for_its_own_body_and_secret_only() {
        let signature = "sha256=5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843";
        let genuine = |body: &'static str, signature: &str, secret| {
            Delivery {
                name: "x".parse().unwrap(),
                proof: Proof::Signature(signature.into()),
                id: None,
                body: body.into(),
            }
            .is_genuine(secret)
        };
        let body = "what do ya want for nothing?";
        assert!(genuine(body, signature, "Jefe") && genuine(body, &signature.to_uppercase(), "Jefe"));
        assert!(!genuine(body, signature, "jefe") && !genuine("other", signature, "Jefe"));
        assert!(!genuine(body, "sha256=", "Jefe") && !genuine(body, "sha256=5bdc", "Jefe"));
    }
}
