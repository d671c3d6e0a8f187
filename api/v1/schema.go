package v1

import _ "embed" // for Schema

//go:generate go run ./generate

// Schema is the JSON Schema of a document.
//
//go:embed schema.json
var Schema string
