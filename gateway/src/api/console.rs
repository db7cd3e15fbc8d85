//! The console's files, which are built into the binary.

use axum::Router;
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::get;

use crate::engine::Engine;

/// Trusted Types with no policy makes the browser refuse any text that would be parsed as markup.
/// A recording is fetched with the token, and so is played from a blob.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; media-src blob:; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

struct File {
    path: &'static str,
    media_type: &'static str,
    text: &'static str,
}

macro_rules! files {
    ($($media_type:literal: $($name:literal)*;)*) => {
        &[
            File {
                path: "/",
                media_type: "text/html; charset=utf-8",
                text: include_str!("../../console/index.html"),
            },
            $($(File {
                path: concat!("/console/", $name),
                media_type: concat!($media_type, "; charset=utf-8"),
                text: include_str!(concat!("../../console/", $name)),
            },)*)*
        ]
    };
}

static FILES: &[File] = files! {
    "image/svg+xml": "icon.svg";
    "text/css": "theme.css" "layout.css";
    "text/javascript": "alarms.js" "api.js" "calls.js" "clock.js" "detail.js" "dom.js" "events.js"
        "format.js" "history.js" "main.js" "recordings.js" "repeat.js" "standing.js" "timeline.js"
        "totals.js" "traffic.js";
};

/// These hold nothing about the gateway, and a browser cannot send a token for them.
pub fn is_file(path: &str) -> bool {
    FILES.iter().any(|file| file.path == path)
}

pub fn routes() -> Router<Engine> {
    let add = |routes: Router<Engine>, file: &'static File| {
        routes.route(file.path, get(move || async move { serve(file) }))
    };
    FILES.iter().fold(Router::new(), add)
}

fn serve(file: &'static File) -> impl IntoResponse {
    let headers = [
        (header::CONTENT_TYPE, file.media_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        // After an upgrade, old modules must not meet new ones.
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (headers, file.text)
}
