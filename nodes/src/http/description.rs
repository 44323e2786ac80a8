//! Completes a server's OpenAPI description with what holds for all its routes.

use std::sync::{LazyLock, OnceLock};

use actix_web::{HttpResponse, http::StatusCode, web};
use serde_json::{Value, json};
use utoipa::{PartialSchema, openapi::OpenApi};

use super::error::ErrorBody;

/// The body of a 200 from `/health`.
#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct Health {
    pub ready: bool,
}

/// What the server answers before, or in place of, any route.
const COMMON_ERRORS: &[(&str, &str)] = &[
    ("403", "The `Host` or the `Origin` is not allowed"),
    ("500", "A file could not be read or written"),
    ("503", "The server is busy or stopping"),
];
const BODY_ERRORS: &[(&str, &str)] = &[
    ("400", "The body is malformed"),
    ("408", "The body did not arrive in time"),
    ("413", "The body is too large"),
];
const TOKEN_ERRORS: &[(&str, &str)] = &[("401", "The token is missing or wrong")];

/// It takes over a megabyte and most servers are never asked for it, so it is made when one is.
pub struct ApiDescription {
    pub routes: LazyLock<OpenApi>,
    document: OnceLock<web::Bytes>,
}

impl ApiDescription {
    pub fn new(describe: fn() -> OpenApi) -> Self {
        Self { routes: LazyLock::new(describe), document: OnceLock::new() }
    }

    /// The answer to `GET /openapi.json`.
    pub fn response(&self) -> HttpResponse {
        let document = self.document.get_or_init(|| complete(&self.routes).to_string().into());
        HttpResponse::Ok().content_type("application/json").body(document.clone())
    }
}

fn complete(routes: &OpenApi) -> Value {
    let mut document = json!(routes);
    // The packages name no licence, which would show as one whose name is empty.
    if let Some(info) = document["info"].as_object_mut() {
        info.remove("license");
    }
    let components = &mut document["components"];
    components["securitySchemes"]["token"] = json!({"type": "http", "scheme": "bearer"});
    components["schemas"]["ErrorBody"] = json!(ErrorBody::schema());
    members(&mut components["schemas"]).for_each(choose_one_flattened_part);
    members(&mut document["paths"]).flat_map(members).for_each(complete_operation);
    document
}

fn members(object: &mut Value) -> impl Iterator<Item = &mut Value> {
    object.as_object_mut().into_iter().flat_map(|object| object.values_mut())
}

fn complete_operation(operation: &mut Value) {
    let errors_if = |key: &str, errors| if operation.get(key).is_some() { errors } else { &[][..] };
    let errors =
        [COMMON_ERRORS, errors_if("requestBody", BODY_ERRORS), errors_if("security", TOKEN_ERRORS)];
    let Some(responses) = operation["responses"].as_object_mut() else { return };
    let content =
        json!({"application/json": {"schema": {"$ref": "#/components/schemas/ErrorBody"}}});
    for (status, meaning) in errors.concat() {
        responses.entry(status).or_insert(json!({"description": meaning, "content": content}));
    }
    // OpenAPI requires a description, and most statuses need no more than their names.
    for (status, response) in responses.iter_mut() {
        if response["description"].as_str().is_none_or(str::is_empty) {
            let name = status.parse::<StatusCode>().ok().and_then(|it| it.canonical_reason());
            response["description"] = name.unwrap_or(status).into();
        }
    }
    responses.sort_keys();
}

/// A struct such as `Status` flattens several optional parts, of which it always has exactly one.
/// `utoipa` requires each part to be present or the whole to be null, which nothing fits.
fn choose_one_flattened_part(schema: &mut Value) {
    let Some(parts) = schema.get_mut("allOf").and_then(Value::as_array_mut) else { return };
    let is_null = |schema: &Value| schema["type"] == "null";
    let choices = |part: &Value| part["oneOf"].as_array().cloned().unwrap_or_default();
    let optional = parts.extract_if(.., |part| choices(part).iter().any(is_null));
    let one_of: Vec<Value> =
        optional.flat_map(|part| choices(&part)).filter(|it| !is_null(it)).collect();
    if !one_of.is_empty() {
        parts.push(json!({"oneOf": one_of}));
    }
}
