//! The login. It is kept with the device's keys, since a new device cannot read what was sent to the old one.

use std::fs;

use matrix_sdk::{
    Client, authentication::matrix::MatrixSession, config::RequestConfig, encryption::EncryptionSettings,
};
use serde::{Deserialize, Serialize};

use crate::{Fault, MatrixAccount, http::CALL_TIMEOUT};

pub const ENDED: &str = "the homeserver has ended Creel's session, so it logs in again as a new device";
const FILE: &str = "session.json";

#[derive(Serialize, Deserialize)]
struct Saved {
    /// As it stood in the settings.
    user: String,
    session: MatrixSession,
}

pub fn forget(account: &MatrixAccount) -> Result<(), Fault> {
    fs::create_dir_all(&account.folder)?;
    Ok(fs::remove_dir_all(&account.folder)?)
}

pub async fn open(account: &MatrixAccount) -> Result<Client, Fault> {
    let MatrixAccount { homeserver, user, password, folder } = account;
    let saved = match fs::read(folder.join(FILE)) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => None,
        read => serde_json::from_slice::<Saved>(&read?).ok().filter(|saved| saved.user == *user),
    };
    if saved.is_none() {
        forget(account)?;
    }
    let builder = Client::builder()
        .homeserver_url(homeserver)
        .sqlite_store(folder, None)
        // The courier retries, and keeps a whole chat still while it waits.
        .request_config(RequestConfig::new().disable_retry().timeout(CALL_TIMEOUT))
        .with_encryption_settings(EncryptionSettings { auto_enable_cross_signing: true, ..Default::default() });
    let client = builder.build().await.map_err(|error| Fault::unreachable(&error))?;
    if let Some(saved) = saved {
        return Ok(client.restore_session(saved.session).await.map(|()| client)?);
    }
    let login = client.matrix_auth().login_username(user, password).initial_device_display_name("Creel").await;
    let login = login.map_err(|error| match error.into() {
        Fault::Lasting(cause) => Fault::Setup(format!("the login was refused ({cause}). Check the MATRIX_ variables")),
        other => other,
    })?;
    fs::write(folder.join(FILE), serde_json::to_vec(&Saved { user: user.clone(), session: (&login).into() })?)?;
    fs::File::open(folder.join(FILE))?.sync_all()?;
    Ok(client)
}
