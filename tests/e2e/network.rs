//! The proxy and named services. Every address here is a listener that the test itself has opened on loopback.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
};

use axum::{
    Router,
    extract::Request,
    http::{StatusCode, header},
    response::IntoResponse,
};
use creel_tests::{assert_has, creel::Creel, listen, model::Model};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional},
    net::{TcpListener, TcpStream},
};

use crate::bash;

type Log = Arc<Mutex<Vec<String>>>;

/// A server that answers with the request's own head, and logs it. Returns its port.
async fn mirror() -> (u16, Log) {
    let log = Log::default();
    let heard = Arc::clone(&log);
    let url = listen(Router::new().fallback(async move |request: Request| {
        let head = format!("{} {} {:?}", request.method(), request.uri(), request.headers());
        heard.lock().unwrap().push(head.clone());
        let status = if request.uri().path().ends_with("moved") { StatusCode::FOUND } else { StatusCode::OK };
        (status, [(header::LOCATION, request.uri().to_string())], head)
    }));
    (url.await.rsplit(':').next().unwrap().parse().unwrap(), log)
}

#[tokio::test]
async fn the_default_rule_refuses_loopback_in_every_spelling_and_names_the_setting() {
    let (port, heard) = mirror().await;
    let creel = Creel::started(Some(&Model::obedient().await), "").await;
    let hosts =
        "127.0.0.1 localhost LOCALHOST. 127.1 2130706433 0x7f.0.0.1 0177.0.0.1 [::ffff:127.0.0.1] [::ffff:7f00:1]";
    let script = format!(
        r#"/sh set -f; for host in {hosts}; do for line in "CONNECT $host:{port}" "GET http://$host:{port}/"; do
             exec 3<>/dev/tcp/127.0.0.1/7421; printf '%s HTTP/1.1\r\nhost: x\r\n\r\n' "$line" >&3; read -r _ status _ <&3; echo $status
           done; done | sort | uniq -c | xargs"#
    );
    assert_eq!(creel.ask("main", &script).await.lines().next(), Some("18 403"));
    let answer = creel.ask("main", &bash(&format!("curl -sS --noproxy '' https://127.0.0.1:{port}/"))).await;
    assert_has!(answer, "127.0.0.1 is not a public address", "`network` in groups/main/group.toml");
    assert_has!(creel.log(), "the gateway refused a call: localhost is not a public address");
    assert!(heard.lock().unwrap().is_empty());
}

#[tokio::test]
async fn a_list_allows_a_private_host_by_name_and_nothing_else_and_none_allows_nothing() {
    let ((port, heard), (other_port, other_heard)) = (mirror().await, mirror().await);
    let creel = Creel::started(None, "").await;
    let curl = async |options: &str, port| {
        creel.ask("main", &format!("/sh curl -sS --noproxy '' {options} http://localhost:{port}/page?q")).await
    };
    creel.write("groups/main/group.toml", format!("network = ['LocalHost:{port}']"));
    assert_has!(curl("-H 'Host: elsewhere'", port).await, "GET /page?q", &format!("\"host\": \"localhost:{port}\""));
    assert_has!(curl("--proxytunnel", port).await, "GET /page?q");
    assert_has!(curl("", other_port).await, "outside this group's network rule");
    for rule in ["network = 'none'", "network = 'everything'", "netwrok = 'public'"] {
        creel.write("groups/main/group.toml", rule);
        assert_has!(curl("", port).await, "outside this group's network rule");
    }
    assert_eq!((heard.lock().unwrap().len(), other_heard.lock().unwrap().len()), (2, 0));
}

/// Serves a folder over HTTPS on 127.0.0.2, which the sandbox does not take for its own loopback. Returns its port.
async fn serve_https(folder: PathBuf) -> u16 {
    let (certificate, key) =
        (CertificateDer::from_pem_file(folder.join("cert.pem")), PrivateKeyDer::from_pem_file(folder.join("key.pem")));
    let config =
        rustls::ServerConfig::builder_with_provider(Arc::clone(rustls::crypto::CryptoProvider::get_default().unwrap()))
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![certificate.unwrap()], key.unwrap());
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config.unwrap()));
    let files = listen(Router::new().fallback(async move |request: Request| {
        std::fs::read(folder.join(request.uri().path().trim_start_matches('/')))
            .map_err(|_| StatusCode::NOT_FOUND)
            .into_response()
    }));
    let (files, listener) = (files.await.replace("http://", ""), TcpListener::bind("127.0.0.2:0").await.unwrap());
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (acceptor, files) = (acceptor.clone(), files.clone());
            tokio::spawn(async move {
                copy_bidirectional(&mut acceptor.accept(stream).await?, &mut TcpStream::connect(files).await?).await
            });
        }
    });
    port
}

#[tokio::test]
async fn curl_git_and_pip_work_through_the_proxy_unchanged() {
    let creel = Creel::started(None, "").await;
    let publish = r#"/sh set -e
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=test \
            -addext subjectAltName=IP:127.0.0.2 2>/dev/null
        echo from curl > page
        git init -q -b main repo; git -C repo -c user.name=a -c user.email=a@a.example commit -q --allow-empty -m 'from git'
        git -C repo update-server-info
        mkdir demo-1.dist-info; echo 'print("from pip")' > demo.py; touch demo-1.dist-info/RECORD
        printf 'Metadata-Version: 2.1\nName: demo\nVersion: 1\n' > demo-1.dist-info/METADATA
        printf 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n' > demo-1.dist-info/WHEEL
        python3 -m zipfile -c demo-1-py3-none-any.whl demo.py demo-1.dist-info"#;
    assert_eq!(creel.ask("main", publish).await, "(no output)");
    let site = format!("127.0.0.2:{}", serve_https(creel.home.join("groups/main/workspace")).await);
    creel.write("groups/main/group.toml", format!("network = ['{site}']"));
    let fetch = format!(
        "/sh cd /tmp; export CURL_CA_BUNDLE=/workspace/cert.pem GIT_SSL_CAINFO=/workspace/cert.pem PIP_CERT=/workspace/cert.pem
         curl -sS https://{site}/page; git clone -q https://{site}/repo/.git && git -C repo log --format=%s
         pip install -q --no-index https://{site}/demo-1-py3-none-any.whl && python3 -m demo"
    );
    assert_eq!(creel.ask("main", &fetch).await, "from curl\nfrom git\nfrom pip");
}

/// A proxy that logs each request's head, and takes every one of them to the given port. Returns its own port.
async fn host_proxy(origin: u16) -> (u16, Log) {
    let (listener, log) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Log::default());
    let (port, heard) = (listener.local_addr().unwrap().port(), Arc::clone(&log));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (mut client, mut head) = (BufReader::new(stream), String::new());
            while client.read_line(&mut head).await.unwrap() > 2 {}
            heard.lock().unwrap().push(head.clone());
            let mut origin = TcpStream::connect(("127.0.0.1", origin)).await.unwrap();
            match head.starts_with("CONNECT") {
                true => client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap(),
                false => origin.write_all(b"GET /relayed HTTP/1.1\r\nhost: x\r\n\r\n").await.unwrap(),
            }
            tokio::spawn(async move { copy_bidirectional(&mut client, &mut origin).await });
        }
    });
    (port, log)
}

#[tokio::test]
async fn the_hosts_own_proxy_is_honoured_and_its_password_stays_outside() {
    let (origin, _) = mirror().await;
    let (port, heard) = host_proxy(origin).await;
    let mut creel = Creel::new(None);
    let proxy = format!("http://me:proxy-pass-123@127.0.0.1:{port}");
    creel.set("HTTPS_PROXY", &proxy).set("http_proxy", &proxy).start().await;
    // Only the test's proxy is told this name. Nobody resolves it.
    creel.write("groups/main/group.toml", "network = ['origin.test']");
    let answer =
        creel.ask("main", "/sh curl -sS -p http://origin.test/tunnel; curl -sS http://origin.test/plain; env").await;
    assert_has!(answer, "GET /tunnel", "GET /relayed");
    assert!(!answer.contains("proxy-pass"));
    let heard = heard.lock().unwrap();
    assert_has!(heard[0], "CONNECT origin.test:80 ", "proxy-authorization: Basic bWU6cHJveHktcGFzcy0xMjM=");
    assert_has!(heard[1], "GET http://origin.test/plain ", "proxy-authorization: Basic");
}

#[tokio::test]
async fn a_service_gets_its_credential_from_the_gateway_and_only_for_a_group_that_has_it() {
    const SECRET: &str = "service-canary-42";
    let (port, heard) = mirror().await;
    let mut creel = Creel::new(None);
    let service = |name: &str, more: &str| {
        format!("[services.{name}]\nurl = 'http://127.0.0.1:{port}/api'\nsecret = 'MY_TOKEN'\n{more}\n")
    };
    creel.write(
        "creel.toml",
        [service("bearer", ""), service("header", "header = 'X-Key'"), service("query", "query = 'key'")].concat(),
    );
    creel.write(".env", format!("MY_TOKEN={SECRET}"));
    creel.write("groups/trusted/group.toml", "network = 'none'\nservices = ['bearer', 'header', 'query']");
    creel.start().await;
    let curl = async |group, path: &str| {
        creel
            .ask(
                group,
                &format!("/sh curl -si --path-as-is -H 'Authorization: mine' -d x 127.0.0.1:7421/services/{path}"),
            )
            .await
    };

    for (path, sent) in [
        ("bearer/a?b=c", format!("Bearer {SECRET}")),
        ("header/a", format!("\"x-key\": \"{SECRET}\"")),
        ("query/moved", format!("?key={SECRET}")),
    ] {
        let answer = curl("trusted", path).await;
        let request = heard.lock().unwrap().pop().unwrap();
        assert_has!(request, "POST /api/", &sent);
        assert!(answer.contains("*****") && !answer.contains(SECRET) && !request.contains("mine"), "{answer}");
    }
    assert_has!(curl("trusted", "bearer/../admin").await, "403");
    assert_has!(curl("main", "bearer/a").await, "403", "`services` in groups/main/group.toml");
    assert!(heard.lock().unwrap().is_empty(), "a redirect was followed, or a refused call was made");
}

#[tokio::test]
async fn the_model_route_forwards_only_the_one_endpoint_for_the_one_model() {
    let (port, heard) = mirror().await;
    let mut creel = Creel::new(None);
    creel.set("ANTHROPIC_BASE_URL", format!("http://127.0.0.1:{port}")).set("CREEL_MODEL", "m").start().await;
    let script = r#"/sh try() { curl -s --path-as-is -o /dev/null -w '%{http_code} ' -X "$1" -d "{\"model\": \"$3\"}" "127.0.0.1:7421/$2"; }
        try POST anthropic/v1/files m; try POST anthropic/v1/messages/batches m; try POST anthropic/v1/messages/../files m
        try POST openai/v1/chat/completions m; try POST api/v1/groups m; try DELETE anthropic/v1/messages m
        try POST anthropic/v1/messages dearer; try POST 'anthropic/v1/messages?x=y' m"#;
    assert_eq!(creel.ask("main", script).await.lines().next().unwrap(), "404 404 404 404 404 405 403 200");
    assert!(matches!(&heard.lock().unwrap()[..], [only] if only.starts_with("POST /v1/messages {")));
}
