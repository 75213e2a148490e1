//! Every error of the API is JSON that names its cause.

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header::WWW_AUTHENTICATE},
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};

use crate::refusal::{Kind, Refusal};

pub type Result<T> = std::result::Result<T, Error>;

pub struct Error(pub anyhow::Error);

#[derive(Serialize, Deserialize, schemars::JsonSchema)]
pub struct ErrorBody {
    pub error: String,
}

impl<E: Into<anyhow::Error>> From<E> for Error {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl Error {
    pub fn status(&self) -> StatusCode {
        match self.0.downcast_ref::<Refusal>().map(|refusal| refusal.kind) {
            Some(Kind::Invalid) => StatusCode::BAD_REQUEST,
            Some(Kind::Unauthorized) => StatusCode::UNAUTHORIZED,
            Some(Kind::Forbidden) => StatusCode::FORBIDDEN,
            Some(Kind::NotFound) => StatusCode::NOT_FOUND,
            Some(Kind::Conflict) => StatusCode::CONFLICT,
            Some(Kind::TooLarge) => StatusCode::PAYLOAD_TOO_LARGE,
            Some(Kind::TooMany) => StatusCode::TOO_MANY_REQUESTS,
            Some(Kind::Failed) => StatusCode::INTERNAL_SERVER_ERROR,
            None => {
                tracing::error!("a request failed: {:#}", self.0);
                StatusCode::SERVICE_UNAVAILABLE
            }
        }
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = self.status();
        let mut response = (status, Json(ErrorBody { error: format!("{:#}", self.0) })).into_response();
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
