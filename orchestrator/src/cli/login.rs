//! `creel channel login`.

use std::process::ExitCode;

use creel_channels::{Account, LoginCode};
use qrcode::{QrCode, render::unicode::Dense1x2};

use super::print;
use crate::config::{self, Home, Settings};

pub async fn whatsapp(home: &Home, settings: &Settings, phone: Option<String>) -> anyhow::Result<ExitCode> {
    // Before the login, so that `make run` builds the channel in if this build lacks it.
    if !settings.accounts.iter().any(|account| matches!(account, Account::WhatsApp(_))) {
        config::save_to_dotenv(&home.dotenv_file(), &[("WHATSAPP_NUMBER", "shared".into())])?;
        print("Set WHATSAPP_NUMBER=shared in .env. If the assistant has a number to itself, change that to `own`.");
    }
    print("This client is unofficial, and WhatsApp can ban an account that uses it.");
    let show = |code| match code {
        LoginCode::Type(code) => {
            print(&format!("In WhatsApp, open Linked devices, link with a phone number, and type {code}"))
        }
        LoginCode::Scan(code) => {
            let drawn = QrCode::new(code).map(|code| code.render::<Dense1x2>().build()).unwrap_or_default();
            // A scanner needs dark on light, whatever the terminal's colours.
            drawn.lines().for_each(|line| println!("{}", console::style(line).black().on_white().on_bright()));
            print("In WhatsApp, open Linked devices, and scan this.");
        }
    };
    let number =
        config::whatsapp(home, None).login(phone, &show).await.map_err(|cause| anyhow::anyhow!("WhatsApp: {cause}"))?;
    print(&format!("Linked to +{number}. Start Creel, or restart it."));
    Ok(ExitCode::SUCCESS)
}
