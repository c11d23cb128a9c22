package api

import (
	"fmt"
	"net/url"
	"strings"

	gateway "github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/grpc-ecosystem/grpc-gateway/v2/utilities"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// strictQuery refuses an unknown query parameter. A misspelt "filter" must not mean "everything".
type strictQuery struct{ gateway.DefaultQueryParser }

func (q *strictQuery) Parse(request proto.Message, values url.Values, fromPath *utilities.DoubleArray) error {
	fields := request.ProtoReflect().Descriptor().Fields()
	// The gateway has one parser for the whole process, and in "metalrun dev" the boot edge shares it.
	_, forEdge := request.(*v1.GetBootScriptRequest)
	for key := range values {
		name, _, _ := strings.Cut(key, ".")
		if fields.ByTextName(name) == nil && fields.ByJSONName(name) == nil && !forEdge {
			return fmt.Errorf("unknown query parameter %.100q", key)
		}
	}
	return q.DefaultQueryParser.Parse(request, values, fromPath)
}
