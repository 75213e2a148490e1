//! Chat services: one contract that each must keep, and then what is particular to each.

mod contract;
mod email;
mod matrix;
mod members;
mod services;

use creel_tests::{
    chat::{Kind, Service},
    creel::Creel,
    model::Model,
    until,
};

const OWNER: u64 = 7;
const MEMBER: u64 = 8;
/// The chat of the group `family`.
const FAMILY: u64 = 500;

struct Setting {
    creel: Creel,
    service: Service,
    model: Model,
}

impl Setting {
    /// Not yet started.
    async fn new(kind: Kind) -> Self {
        let (service, model) = (Service::start(kind).await, Model::obedient().await);
        let mut creel = Creel::new(Some(&model));
        service.configure(&mut creel);
        creel.write("creel.toml", "retry_delay = '50ms'");
        creel.write("groups/family/group.toml", format!("chats = ['{}']", service.chat_id(FAMILY)));
        Self { creel, service, model }
    }

    async fn started(kind: Kind) -> Self {
        let mut setting = Self::new(kind).await;
        setting.start().await;
        setting
    }

    async fn start(&mut self) {
        self.creel.start().await;
        self.becomes("connected").await;
    }

    async fn becomes(&self, state: &str) {
        let what = format!("the channel is {state}");
        until(&what, async || self.creel.get("status").await["channels"][self.service.name()]["state"] == state).await;
    }

    async fn code(&self) -> String {
        self.creel.output(&["pair"]).await.split_once("/pair ").unwrap().1.chars().take(9).collect()
    }

    async fn pair(&self) {
        self.service.say(OWNER, OWNER, &format!("/pair {}", self.code().await));
        self.service.shows(OWNER, "Paired").await;
    }

    /// The texts in the family's chat, once everything before this call has been dealt with.
    async fn settled(&self) -> Vec<String> {
        until("nothing waits", async || {
            let status = self.creel.get("status").await;
            status["unsent"] == 0 && status["groups"].as_array().unwrap().iter().all(|group| group["backlog"] == 0)
        })
        .await;
        self.service.sent_to(FAMILY).into_iter().map(|sent| sent.text).collect()
    }
}
