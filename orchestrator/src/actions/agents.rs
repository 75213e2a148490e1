//! The way in for an agent's tool calls. A call that is seen twice gets its first answer again.

use creel_protocol::{Answer, Request, text::clip};
use tokio::sync::mpsc;

use super::{Action, Actions, Caller, MAX_TEXT_BYTES, Who, perform::AfterCrash, tools};
use crate::{
    incidents,
    queue::AgentRequest,
    refusal::Kind,
    store::{Conversation, Db},
};

impl Actions {
    /// Answers agents' tool calls until the queue stops.
    pub async fn serve_agents(self, mut requests: mpsc::Receiver<AgentRequest>) {
        // A turn has one request under way at a time, which bounds these tasks.
        while let Some(AgentRequest { conversation, request, answer }) = requests.recv().await {
            let this = self.clone();
            tokio::spawn(async move {
                let result = incidents::contain_fallible(this.answer(conversation, request)).await;
                let _ = answer.send(result.unwrap_or_else(|error| Answer::Refused(format!("{error:#}"))));
            });
        }
    }

    async fn answer(&self, conversation: Conversation, request: Request) -> anyhow::Result<Answer> {
        let Request { turn, call, tool, arguments } = request;
        let caller = Caller {
            who: Who::Agent { turn, call },
            group: conversation.group,
            chat: conversation.chat,
            message: None,
        };
        let action = tools::parse(&tool, arguments).map_err(|error| Kind::Invalid.because(error))?;
        let done = if action.ends_the_turn() { Answer::EndTurn } else { Answer::Done };
        let asker = caller.clone();
        if let Some(earlier) = self.store.run_unsynced(move |db| earlier_answer(db, &asker, done)).await? {
            return Ok(earlier);
        }
        if let Some(off) = self.disabled_tool(&caller, &tool, &action)? {
            return Ok(Answer::Refused(format!("The owner has turned {off} off.")));
        }

        let answer = self.perform_for_agent(caller.clone(), action.clone(), done).await;
        if let Action::SendFile { path, .. } = &action
            && !matches!(answer, Ok(Answer::Done(_)))
        {
            self.discard_copy(&caller, path).await;
        }
        answer
    }

    async fn perform_for_agent(&self, caller: Caller, action: Action, done: Wrap) -> anyhow::Result<Answer> {
        let prepared = self.prepare(&caller, action, AfterCrash::Replayed).await?;
        let commit = move |db: &Db| {
            // A copy from an earlier sandbox may have ended while this one was prepared.
            if let Some(earlier) = earlier_answer(db, &caller, done)? {
                return prepared.discard(db).map(|()| earlier);
            }
            Ok(match prepared.commit(db, &caller)? {
                Ok(reply) => done(clip(&reply.to_string(), MAX_TEXT_BYTES).into_owned()),
                Err(refusal) => Answer::Refused(clip(&refusal.message, MAX_TEXT_BYTES).into_owned()),
            })
        };
        self.store.run(commit).await
    }

    /// The entry of `disabled_tools` that forbids this call, if one does.
    fn disabled_tool(&self, caller: &Caller, tool: &str, action: &Action) -> anyhow::Result<Option<String>> {
        let settings = self.groups.load(&caller.group)?.settings;
        let forbids = |name: &&String| *name == tool || (*name == "bash" && action.policy().stores_a_script);
        Ok(settings.disabled_tools.iter().find(forbids).cloned())
    }
}

/// Makes the answer to a call that succeeded.
type Wrap = fn(String) -> Answer;

fn earlier_answer(db: &Db, caller: &Caller, done: Wrap) -> anyhow::Result<Option<Answer>> {
    let earlier = db.recorded_action(&caller.who.request_key().unwrap_or_default())?;
    Ok(earlier.map(|earlier| if earlier.refused { Answer::Refused(earlier.result) } else { done(earlier.result) }))
}
