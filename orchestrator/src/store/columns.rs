//! How our types are kept in columns.

use chrono::{DateTime, NaiveDate, Utc};
use creel_channels::Button;
use creel_protocol::{ConversationId, Enclosures, Seq, Source, TurnId};
use rusqlite::{
    Row, ToSql,
    types::{FromSql, FromSqlError, FromSqlResult, ToSqlOutput, ValueRef},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{Attachment, Cue, Ending, InputKind, InputState, Plan, Priority, Role, RunState, Work};
use crate::{
    names::{
        ApprovalId, ChatId, GroupName, HookName, QuestionId, RunId, SenderId, StepName, TaskId, WorkflowName,
        WorkflowRunId,
    },
    workflow::{Graph, Outcome, Tuning},
};

/// Carries a value to or from a column. It exists because neither the types nor rusqlite's traits are this crate's.
pub struct Sql<T>(pub T);

/// A type that is stored in its serde form: a string or a number as itself, and anything else as JSON.
pub trait Column: Serialize + DeserializeOwned {
    const JSON: bool;
}

macro_rules! columns {
    (json: $json:literal; $($type:ty),*) => {
        $(impl Column for $type { const JSON: bool = $json; })*
    };
}

columns!(json: false; ApprovalId, ChatId, ConversationId, GroupName, HookName, QuestionId, RunId, Seq, TaskId, TurnId);
columns!(json: false; SenderId, InputKind, InputState, NaiveDate, Priority, Role, RunState, Source);
columns!(json: false; Cue, Outcome, StepName, WorkflowName, WorkflowRunId);
columns!(json: true; Ending, Graph, Tuning);
columns!(json: true; Attachment, Enclosures, Plan, Vec<Button>, Vec<String>, Work);

impl<T: Column> ToSql for Sql<&T> {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok(
            match serde_json::to_value(self.0).map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))? {
                Value::String(text) if !T::JSON => text.into(),
                value => value.as_i64().map_or_else(|| value.to_string().into(), ToSqlOutput::from),
            },
        )
    }
}

impl<T: Column> FromSql for Sql<T> {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        let parsed = match value {
            ValueRef::Integer(number) => serde_json::from_value(number.into()),
            _ if T::JSON => serde_json::from_str(value.as_str()?),
            _ => serde_json::from_value(value.as_str()?.into()),
        };
        parsed.map(Self).map_err(|error| FromSqlError::Other(error.into()))
    }
}

impl ToSql for Sql<DateTime<Utc>> {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok(self.0.timestamp_millis().into())
    }
}

impl FromSql for Sql<DateTime<Utc>> {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        let millis = value.as_i64()?;
        DateTime::from_timestamp_millis(millis).map(Self).ok_or(FromSqlError::OutOfRange(millis))
    }
}

/// Reads such columns from a row.
pub trait Read {
    fn value<T>(&self, column: &str) -> rusqlite::Result<T>
    where
        Sql<T>: FromSql;

    fn optional<T>(&self, column: &str) -> rusqlite::Result<Option<T>>
    where
        Sql<T>: FromSql;
}

impl Read for Row<'_> {
    fn value<T>(&self, column: &str) -> rusqlite::Result<T>
    where
        Sql<T>: FromSql,
    {
        self.get(column).map(|Sql(value)| value)
    }

    fn optional<T>(&self, column: &str) -> rusqlite::Result<Option<T>>
    where
        Sql<T>: FromSql,
    {
        Ok(self.get::<_, Option<Sql<T>>>(column)?.map(|Sql(value)| value))
    }
}
