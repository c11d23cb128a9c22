// Package openapi holds the REST API's OpenAPI document.
package openapi

import _ "embed" // for the document

// Document is generated from the protos.
//
//go:embed metalrun.swagger.json
var Document []byte
