//! What the services' HTTP calls share.

use std::time::Duration;

use crate::Fault;

pub const CALL_TIMEOUT: Duration = Duration::from_secs(30);
pub const FILE_TIMEOUT: Duration = Duration::from_secs(300);

pub async fn download(request: reqwest::RequestBuilder, limit: usize) -> Result<Vec<u8>, Fault> {
    let mut response = request.send().await?;
    match response.status().as_u16() {
        200 => {}
        status @ (429 | 500..) => return Err(Fault::Passing(format!("the service answered HTTP {status}"))),
        status => return Err(Fault::Lasting(format!("the service answered HTTP {status}"))),
    }
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if bytes.len() + chunk.len() > limit {
            return Err(Fault::too_large(limit));
        }
        bytes.extend(chunk);
    }
    Ok(bytes)
}
