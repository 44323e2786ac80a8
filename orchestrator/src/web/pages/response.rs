//! The responses of pages, with the headers that keep them safe.

use actix_web::{HttpResponse, http::header};
use maud::Markup;

/// No other page may frame ours and steal a click, and ours runs only its own script.
const POLICY: &str =
    "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'";

pub fn respond(kind: &str, body: impl Into<String>) -> HttpResponse {
    HttpResponse::Ok()
        .content_type(format!("{kind}; charset=utf-8"))
        .insert_header((header::CONTENT_SECURITY_POLICY, POLICY))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .body(body.into())
}

pub fn respond_html(markup: Markup) -> HttpResponse {
    respond("text/html", markup)
}
