//! The way in for an agent's tool calls. A call that is seen twice gets its first answer again.

use creel_protocol::{Answer, Request};
use tokio::sync::mpsc;

use super::{Actions, Caller, Who, tools};
use crate::{queue::AgentRequest, refusal::Kind, store::Conversation};

impl Actions {
    /// Answers agents' tool calls until the queue stops.
    pub async fn serve_agents(self, mut requests: mpsc::Receiver<AgentRequest>) {
        // A group has one request under way at a time, which bounds these tasks.
        while let Some(AgentRequest { conversation, request, answer }) = requests.recv().await {
            let this = self.clone();
            tokio::spawn(async move {
                let result = this.answer(conversation, request).await;
                let _ = answer.send(result.unwrap_or_else(|error| Answer::Refused(format!("{error:#}"))));
            });
        }
    }

    async fn answer(self, conversation: Conversation, request: Request) -> anyhow::Result<Answer> {
        let Request { turn, call, tool, arguments } = request;
        let caller = Caller {
            who: Who::Agent { turn, call },
            group: conversation.group,
            chat: conversation.chat,
            message: None,
        };
        let action = tools::parse(&tool, arguments).map_err(|error| Kind::Invalid.because(error))?;
        let uses = |name: &String| *name == tool || (name == "bash" && action.sets_a_script());
        if let Some(off) = self.groups.load(&caller.group)?.settings.disabled_tools.iter().find(|name| uses(name)) {
            return Ok(Answer::Refused(format!("The owner has turned {off} off.")));
        }
        if let Some(found) = self.search_memory(&caller, &action).await? {
            return Ok(Answer::Done(found.to_string()));
        }
        let staged = self.stage(&caller, &action).await?;
        let store = self.store.clone();
        let answer = store.run(move |db| {
            let done = if action.ends_the_turn() { Answer::EndTurn } else { Answer::Done };
            if let Some(earlier) = db.recorded_action(&caller.who.request_key().unwrap_or_default())? {
                return Ok(if earlier.refused { Answer::Refused(earlier.result) } else { done(earlier.result) });
            }
            anyhow::ensure!(db.conversation_of_open(turn)?.is_some(), "This turn has been stopped.");
            Ok(match self.perform_in(db, &caller, &action)? {
                Ok(reply) => done(creel_protocol::text::clip(&reply.to_string(), super::MAX_TEXT_BYTES).into_owned()),
                Err(refusal) => Answer::Refused(refusal.message),
            })
        });
        let answer = answer.await;
        if let Some(staged) = staged.filter(|_| !matches!(answer, Ok(Answer::Done(_)))) {
            let _ = std::fs::remove_dir_all(staged);
        }
        answer
    }
}
