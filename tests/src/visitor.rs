//! The owner, signed in to the dashboard without a browser.

use reqwest::{Method, RequestBuilder, header, redirect::Policy};

use crate::{assert_has, creel::Creel};

pub struct Visitor {
    http: reqwest::Client,
    url: String,
    pub cookie: String,
}

impl Visitor {
    pub async fn new(creel: &Creel) -> Self {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).redirect(Policy::none()).build().unwrap();
        let signed_in = http.get(creel.output(&["open"]).await.trim()).send().await.unwrap();
        let cookie = signed_in.headers()[header::SET_COOKIE].to_str().unwrap();
        assert_has!(cookie, "HttpOnly", "SameSite=Strict");
        Self { cookie: cookie.split(';').next().unwrap().into(), http, url: creel.url.clone() }
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.url)).header(header::COOKIE, &self.cookie)
    }

    pub async fn page(&self, path: &str) -> String {
        self.request(Method::GET, path).send().await.unwrap().error_for_status().unwrap().text().await.unwrap()
    }

    pub async fn save(&self, path: &str, version: &str, text: &str) -> (u16, String) {
        let request = self.request(Method::POST, path).header(header::ORIGIN, &self.url);
        let response = request.body(format!("version={version}&text={text}")).send().await.unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    }
}
