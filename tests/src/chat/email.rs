//! Real Dovecot and OpenSMTPD, in a container that ends with the test. `tests/mail` builds it.
//!
//! OpenSMTPD checks no signature, so each mail is handed to it with the `Authentication-Results` that a checker would add.

use std::process::Stdio;

use base64::{Engine, prelude::BASE64_STANDARD};
use mail_parser::{MessageParser, MimeHeaders};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional},
    net::{TcpListener, TcpStream},
    process::Command,
};

use super::{Post, Sent, Service};

pub const PASS: &str = "Authentication-Results: mail.creel.test; dmarc=pass header.from=people.test\r\n";

pub fn address(chat: u64) -> String {
    format!("{chat}@people.test")
}

/// The command that hands a mail to the SMTP server.
pub fn submit(mail: &[u8]) -> String {
    let send =
        "curl -sS smtp://127.0.0.1/people.test --mail-from any@people.test --mail-rcpt bot@creel.test -T /tmp/mail";
    format!("echo {} | base64 -d >/tmp/mail && {send}", BASE64_STANDARD.encode(mail))
}

pub(super) async fn start(service: Service) -> Service {
    let name = format!("creel-test-mail-{}", fastrand::u64(..));
    let mut docker = Command::new("docker");
    docker.args(["run", "--rm", "-i", "--name", &name, "--hostname", "mail.creel.test", "--dns", "127.0.0.1"]);
    docker.args([143, 465, 587, 993].map(|port| format!("--publish=127.0.0.1::{port}"))).arg("creel-test-mail");
    let mut container = docker.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut shell, mut lines) =
        (container.stdin.take().unwrap(), BufReader::new(container.stdout.take().unwrap()).lines());
    let mut next = async move || {
        BASE64_STANDARD.decode(lines.next_line().await.unwrap().expect("the mail servers have ended")).unwrap()
    };
    let authority = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&authority, next().await).unwrap();

    let mut variables = vec![
        ("EMAIL_ADDRESS", "Bot@creel.test".into()),
        ("EMAIL_USER", "bot@creel.test".into()),
        ("EMAIL_PASSWORD", "made-up-mail-password".into()),
        ("EMAIL_AUTHSERV_ID", "mail.creel.test".into()),
        ("SSL_CERT_FILE", authority.path().display().to_string()),
    ];
    for (variable, port) in
        [("EMAIL_IMAP", "993"), ("EMAIL_SMTP", "465"), ("STARTTLS_IMAP", "143"), ("STARTTLS_SMTP", "587")]
    {
        let published = Command::new("docker").args(["port", &name, port]).output().await.unwrap().stdout;
        variables.push((variable, relay(service.clone(), String::from_utf8(published).unwrap().trim().into()).await));
    }
    service.change(|world| world.variables = variables);

    let [posts, commands, mails] = [(); 3].map(|()| service.clone());
    tokio::spawn(async move {
        for index in 0.. {
            let Post { chat, thread, text, .. } = posts.post_number(index).await;
            let head = format!(
                "From: {}\r\nMessage-ID: <{index}@post>\r\nReferences: <{}@thread>",
                address(chat),
                thread.unwrap_or(0)
            );
            posts.change(|world| {
                world.commands.push(submit(format!("{PASS}{head}\r\nSubject: Re: Plans\r\n\r\n{text}\r\n").as_bytes()))
            });
        }
    });
    tokio::spawn(async move {
        let (_kept, mut world) = ((authority, container), commands.world.subscribe());
        for index in 0.. {
            let command = world.wait_for(|world| world.commands.len() > index).await.unwrap().commands[index].clone();
            shell.write_all(format!("{command}\n").as_bytes()).await.unwrap();
        }
    });
    tokio::spawn(async move {
        loop {
            mails.accept(read(&next().await));
        }
    });
    service
}

fn read(raw: &[u8]) -> Sent {
    let mail = MessageParser::default().parse(raw).unwrap();
    let number = |id: &str| id.split('@').next().unwrap().parse().ok();
    Sent {
        chat: number(mail.to().unwrap().first().unwrap().address().unwrap()).unwrap(),
        thread: mail.references().as_text_list().and_then(|ids| number(&ids[0])).filter(|thread| *thread > 0),
        text: mail.body_text(0).unwrap_or_default().trim().into(),
        file: mail.attachment(0).map(|part| (part.attachment_name().unwrap().into(), part.contents().into())),
        key: String::from_utf8_lossy(&raw[..mail.root_part().raw_body_offset() as usize]).into(),
        ..Sent::default()
    }
}

/// Stands before a server, so that a test can stage an outage. Returns its own address.
async fn relay(service: Service, server: String) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let own = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let (service, mut server) = (service.clone(), TcpStream::connect(&server).await.unwrap());
            tokio::spawn(async move {
                tokio::select! {
                    () = service.cut() => {}
                    _ = copy_bidirectional(&mut client, &mut server) => {}
                }
            });
        }
    });
    own
}
