//! A router that describes each route as it is added, so that the description cannot fall behind.

use axum::{
    Router,
    handler::Handler,
    http::Method,
    routing::{MethodFilter, on},
};
use schemars::{JsonSchema, SchemaGenerator, generate::SchemaSettings};
use serde_json::{Value, json};

use super::{Api, ErrorBody};

pub struct Routes {
    pub router: Router<Api>,
    paths: Value,
    schemas: SchemaGenerator,
}

/// The entry of the route that was just added.
pub struct Operation<'a> {
    entry: &'a mut Value,
    schemas: &'a mut SchemaGenerator,
}

impl Routes {
    pub fn new() -> Self {
        let settings =
            SchemaSettings::draft2020_12().with(|settings| settings.definitions_path = "/components/schemas".into());
        Self { router: Router::new(), paths: json!({}), schemas: settings.into_generator() }
    }

    pub fn add<T: 'static>(
        &mut self,
        method: Method,
        path: &str,
        summary: &str,
        handler: impl Handler<T, Api>,
    ) -> Operation<'_> {
        let filter = MethodFilter::try_from(method.clone()).unwrap_or(MethodFilter::GET);
        self.router = std::mem::take(&mut self.router).route(path, on(filter, handler));
        let parameters = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}')).map(|name| {
            let schema =
                if ["id", "seq"].contains(&name) { json!({"type": "integer"}) } else { json!({"type": "string"}) };
            json!({"name": name, "in": "path", "required": true, "schema": schema})
        });
        let error = json!({"description": "A refusal, with its cause", "content": {"application/json": {"schema": self.schemas.subschema_for::<ErrorBody>()}}});
        let entry = &mut self.paths[path][method.as_str().to_lowercase()];
        *entry = json!({"summary": summary, "parameters": Value::from_iter(parameters), "responses": {"4XX": error, "503": error}});
        Operation { entry, schemas: &mut self.schemas }
    }

    pub fn description(&mut self) -> Value {
        json!({
            "openapi": "3.1.0",
            "info": {"title": "Creel", "version": env!("CARGO_PKG_VERSION")},
            "security": [{"token": []}],
            "paths": self.paths.take(),
            "components": {"schemas": self.schemas.take_definitions(true), "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
        })
    }
}

impl Operation<'_> {
    pub fn query<T: JsonSchema>(self) -> Self {
        let fields = T::json_schema(self.schemas).to_value()["properties"].take();
        for (name, mut schema) in fields.as_object().cloned().into_iter().flatten() {
            // A parameter is left out, and is never null.
            schema = schema["anyOf"].get(0).unwrap_or(&schema).clone();
            if let Some(kind) = schema["type"].get(0).cloned() {
                schema["type"] = kind;
            }
            self.entry["parameters"]
                .as_array_mut()
                .into_iter()
                .for_each(|all| all.push(json!({"name": name, "in": "query", "schema": schema})));
        }
        self
    }

    pub fn takes<T: JsonSchema>(self) -> Self {
        self.entry["requestBody"] =
            json!({"required": true, "content": {"application/json": {"schema": self.schemas.subschema_for::<T>()}}});
        self
    }

    pub fn gives<T: JsonSchema>(self, status: u16) -> Self {
        let schema = self.schemas.subschema_for::<T>().to_value();
        self.gives_as(status, "application/json", schema)
    }

    /// The list stands under its name, as in `{"tasks": […]}`.
    pub fn lists<T: JsonSchema>(self, name: &str) -> Self {
        let properties = json!({name: self.schemas.subschema_for::<T>(), "next_offset": {"type": ["integer", "null"]}});
        self.gives_as(200, "application/json", json!({"type": "object", "required": [name], "properties": properties}))
    }

    pub fn gives_as(self, status: u16, media_type: &str, schema: Value) -> Self {
        self.entry["responses"][status.to_string()] =
            json!({"description": "Done", "content": {media_type: {"schema": schema}}});
        self
    }

    pub fn without_token(self) {
        self.entry["security"] = json!([]);
    }
}
