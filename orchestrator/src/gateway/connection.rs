//! The connections that a sandbox has open, and the right that each one is using.
//!
//! A download or a tunnel can last for hours, so a right is checked again whenever the group's settings change.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use axum::http::Extensions;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;
use url::Host;

use super::{Denial, Session};
use crate::{
    config::{GroupSettings, HostRule, Reach},
    names::ServiceName,
};

pub enum Right {
    /// `needs` is the least that the network rule must allow for the addresses that the host has.
    Host {
        host: Host,
        port: u16,
        needs: Reach,
    },
    Service(ServiceName),
    ProviderSearch,
}

impl Right {
    fn is_granted(&self, settings: &GroupSettings) -> bool {
        match self {
            Self::Host { host, port, needs } => settings.network.reach(host, *port) >= *needs,
            Self::Service(name) => settings.services.contains(name),
            Self::ProviderSearch => settings.network.0.contains(&HostRule::Public),
        }
    }
}

pub struct Connection {
    /// Ends the connection, and any tunnel that it has become.
    pub cut: CancellationToken,
    /// What its present request is using.
    right: Mutex<Option<Right>>,
    _place: OwnedSemaphorePermit,
}

impl Connection {
    /// The connection that a request came through.
    pub(super) fn of(extensions: &Extensions) -> Result<Arc<Self>, Denial> {
        extensions.get::<Arc<Self>>().cloned().ok_or_else(|| Denial::forbidden("The request has no connection."))
    }

    /// Notes the right that the present request is about to use. It is checked once more here, so that a change in the
    /// meantime cannot be missed.
    pub(super) fn begin_using(&self, session: &Session, right: Right) -> Result<(), Denial> {
        self.set_right(Some(right));
        let settings = session.shared.groups.load(&session.group)?.settings;
        if self.is_allowed(&settings) {
            return Ok(());
        }
        Err(Denial::forbidden("The owner has just taken that away from this group."))
    }

    pub(super) fn set_right(&self, right: Option<Right>) {
        *self.right.lock().unwrap_or_else(PoisonError::into_inner) = right;
    }

    fn is_allowed(&self, settings: &GroupSettings) -> bool {
        let right = self.right.lock().unwrap_or_else(PoisonError::into_inner);
        right.as_ref().is_none_or(|right| right.is_granted(settings))
    }
}

/// All connections of one sandbox.
#[derive(Clone, Default)]
pub struct Connections(Arc<Mutex<Vec<Weak<Connection>>>>);

impl Connections {
    pub(super) fn add(&self, cut: CancellationToken, place: OwnedSemaphorePermit) -> Arc<Connection> {
        let connection = Arc::new(Connection { cut, right: Mutex::default(), _place: place });
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&connection));
        connection
    }

    /// Cuts every connection whose right `settings` no longer grant.
    pub fn enforce(&self, settings: &GroupSettings) {
        let all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for connection in all.iter().filter_map(Weak::upgrade) {
            if !connection.is_allowed(settings) {
                connection.cut.cancel();
            }
        }
    }
}
