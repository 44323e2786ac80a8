//! The route from which a client learns how to seal transactions for this chain.

use actix_web::web;
use amp::{
    crypto::{Hash, Point},
    types::SealMode,
};

use super::{
    api::Api,
    error::{ApiError, ErrorBody},
};

#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct SealKeyView {
    #[schema(value_type = String)]
    chain_id: Hash,
    /// A point of ristretto255, in hex. It is the same in every epoch.
    #[schema(value_type = String)]
    key: Point,
    /// `optional` or `required`.
    #[schema(value_type = String)]
    sealed: SealMode,
}

/// The chain's public key, under which clients seal transactions.
#[utoipa::path(get, path = "/seal-key", responses((status = 200, body = SealKeyView),
    (status = 404, body = ErrorBody, description = "The chain takes no sealed transactions")))]
pub async fn seal_key(api: web::Data<Api>) -> Result<web::Json<SealKeyView>, ApiError> {
    let genesis = api.identity.verifier.genesis();
    let sealing = genesis.sealing.as_ref().ok_or_else(|| {
        ApiError::not_found("this chain has sealed = \"off\", and so has no sealing key")
    })?;
    Ok(web::Json(SealKeyView {
        chain_id: genesis.chain_id,
        key: sealing.key,
        sealed: sealing.mode,
    }))
}
