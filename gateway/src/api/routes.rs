//! One declaration of a route serves both the router and the OpenAPI document.

use axum::Router;
use axum::handler::Handler;
use axum::routing::{self, MethodRouter};

use super::operation::{Operation, Signature};
use crate::engine::Engine;

pub struct Route {
    /// In lower case.
    pub method: &'static str,
    pub path: &'static str,
    pub summary: &'static str,
    pub describe: fn(&mut Operation),
    handler: MethodRouter<Engine>,
}

#[derive(Default)]
pub struct Routes(pub Vec<Route>);

macro_rules! methods {
    ($($method:ident)*) => {$(
        pub fn $method<H: Handler<T, Engine> + Signature<A>, T: 'static, A>(
            mut self,
            path: &'static str,
            handler: H,
            summary: &'static str,
        ) -> Self {
            let (method, handler) = (stringify!($method), routing::$method(handler));
            self.0.push(Route { method, path, summary, describe: H::describe, handler });
            self
        }
    )*};
}

impl Routes {
    methods!(get put patch post delete);

    /// Adds the routes that another module declares.
    pub fn with(self, more: fn(Self) -> Self) -> Self {
        more(self)
    }

    pub fn into_router(self) -> Router<Engine> {
        self.0.into_iter().fold(Router::new(), |router, own| router.route(own.path, own.handler))
    }
}
