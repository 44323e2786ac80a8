//! Fills in the nonce of a request, for an application whose accounts number their transactions.

use amp::app::{Application, Json};

/// A request that has no nonce, and the account that it is to take one from.
pub struct NonceSource<'a> {
    request: &'a Json,
    pub account: String,
}

impl<'a> NonceSource<'a> {
    /// `None` if `request` is complete as it is.
    pub fn of(app: &dyn Application, request: &'a Json) -> Option<Self> {
        let needs_one = request.is_object() && request.get("nonce").is_none();
        app.sender_of(request).filter(|_| needs_one).map(|account| Self { request, account })
    }

    /// An account that does not exist has sent nothing.
    pub fn nonce_in(account: Option<&Json>) -> u64 {
        account.and_then(|it| it["nonce"].as_u64()).unwrap_or(0)
    }

    pub fn fill(&self, nonce: u64) -> Json {
        let mut request = self.request.clone();
        request["nonce"] = nonce.into();
        request
    }
}
