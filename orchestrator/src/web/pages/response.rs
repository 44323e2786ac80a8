//! The responses of pages, with the headers that keep them safe.

use actix_web::{HttpResponse, http::header};
use amp_nodes::text::escape_lines;
use maud::Markup;

/// No other page may frame ours and steal a click, and ours runs only its own script.
const POLICY: &str =
    "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'";

/// The body is escaped whole, so no control character in it gets to a browser.
pub fn respond(kind: &str, body: impl Into<String>) -> HttpResponse {
    HttpResponse::Ok()
        .content_type(format!("{kind}; charset=utf-8"))
        .insert_header((header::CONTENT_SECURITY_POLICY, POLICY))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .body(escape_lines(body.into()))
}

pub fn respond_html(markup: Markup) -> HttpResponse {
    respond("text/html", markup)
}
