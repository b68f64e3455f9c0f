"""Reading SQL text. Parts are passed on as typed; the engine alone decides what they mean."""
