//! A validator's routes for reading the validator set, and for changing it.

use actix_web::{HttpRequest, HttpResponse, http::StatusCode, web};
use amp::{
    crypto::{Signature, Signed},
    epochs::ChangeError,
    types::{Change, Dealing, Member, ValidatorSet},
};
use serde::Deserialize;
use serde_json::json;

use super::ValidatorApi;
use crate::{
    actors::{driver::Inspect, validator::OpenChange},
    http::{
        api::Api,
        body::{from_json, read_json},
        error::{ApiError, ErrorBody},
        guard,
    },
    node::{EpochQuery, MemberView, ValidatorNode, ValidatorsView},
};

/// The validator set of a height or of an epoch.
#[utoipa::path(get, path = "/validators", params(EpochQuery),
    responses((status = 200, body = ValidatorsView), (status = 400, body = ErrorBody), (status = 404, body = ErrorBody)))]
pub async fn validators(
    validator: web::Data<ValidatorApi>,
    request: HttpRequest,
) -> Result<web::Json<ValidatorsView>, ApiError> {
    let hint = "give `height`, from 1, or `epoch`, from 0";
    let query = match web::Query::<EpochQuery>::from_query(request.query_string()) {
        Ok(query) if query.height == Some(0) || query.height.and(query.epoch).is_some() => {
            return Err(ApiError::bad_request(hint));
        }
        Ok(query) => query.0,
        Err(cause) => return Err(ApiError::bad_request(format!("{cause}; {hint}"))),
    };
    let inspect = Inspect(Box::new(move |node: &ValidatorNode| node.validators_view(query)));
    validator.driver.send(inspect).await?.map(web::Json).map_err(ApiError::not_found)
}

/// What `GET /validators` gives is one, so an adopted change can be read back as it was signed.
#[derive(Deserialize, utoipa::ToSchema)]
pub struct ChangeRequest {
    epoch: u32,
    f: u64,
    #[schema(value_type = Vec<MemberView>)]
    validators: Vec<Member>,
    #[schema(value_type = Option<Object>)]
    dealing: Option<Dealing>,
    #[schema(value_type = Option<String>)]
    signature: Option<Signature>,
}

/// Opens a change of the set. It needs the operator's signature.
#[utoipa::path(post, path = "/validators", security(("token" = [])), request_body = ChangeRequest,
    responses((status = 202, body = Object), (status = 400, body = ErrorBody),
        (status = 409, body = ErrorBody, description = "It is not the next change, or the chain's set is fixed")))]
pub async fn change(
    api: web::Data<Api>,
    request: HttpRequest,
    validator: web::Data<ValidatorApi>,
    body: web::Payload,
) -> Result<HttpResponse, ApiError> {
    guard::require_token(&request, &api.token)?;
    let ChangeRequest { epoch, f, validators, dealing, signature } =
        from_json(&read_json(body).await?)?;
    let statement = Change {
        epoch,
        validators: ValidatorSet { faulty_power: f, members: validators },
        dealing,
    };
    let signature = signature.unwrap_or(Signature::from_bytes([0; 64]));
    match validator.driver.send(OpenChange(Signed { statement, signature })).await? {
        Ok(()) => Ok(HttpResponse::Accepted().json(json!({"epoch": epoch}))),
        Err(cause) if cause.is_untimely() || cause == ChangeError::Fixed => {
            Err(ApiError::new(StatusCode::CONFLICT, cause))
        }
        Err(cause) => Err(ApiError::bad_request(cause)),
    }
}
