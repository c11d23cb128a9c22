package api

import (
	"cmp"

	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/validate"
)

// codec is gRPC's protobuf codec, but for a request that does not decode, such as one with bad UTF-8.
// gRPC would answer INTERNAL, before any interceptor. This notes the failure in the request instead, as
// an unknown field, for validate to refuse.
type codec struct {
	encoding.CodecV2
	sendsRequests bool
}

const decodeFailureField = protowire.MaxValidNumber

func serverCodec() codec  { return codec{encoding.GetCodecV2("proto"), false} }
func gatewayCodec() codec { return codec{encoding.GetCodecV2("proto"), true} }

func (c codec) Unmarshal(data mem.BufferSlice, into any) error {
	err := c.CodecV2.Unmarshal(data, into)
	message, ok := into.(proto.Message)
	if err == nil || !ok || c.sendsRequests {
		return err
	}
	proto.Reset(message)
	message.ProtoReflect().SetUnknown(failure(err))
	return nil
}

func decodeFailure(message proto.Message) error {
	unknown := message.ProtoReflect().GetUnknown()
	if number, _, n := protowire.ConsumeTag(unknown); n > 0 && number == decodeFailureField {
		cause, _ := protowire.ConsumeString(unknown[n:])
		return fault.Invalid("request", "%s", cause)
	}
	return nil
}

// Marshal does the same for the REST gateway, whose request may have bad UTF-8 from a URL.
func (c codec) Marshal(from any) (mem.BufferSlice, error) {
	data, err := c.CodecV2.Marshal(from)
	if message, ok := from.(proto.Message); err != nil && ok && c.sendsRequests {
		return mem.BufferSlice{mem.SliceBuffer(failure(cmp.Or(validate.Text(message.ProtoReflect()), err)))}, nil
	}
	return data, err
}

func failure(err error) []byte {
	return protowire.AppendString(protowire.AppendTag(nil, decodeFailureField, protowire.BytesType), err.Error())
}

// checkRequest refuses a request that did not decode, or that breaks a rule.
func checkRequest(request any) error {
	message, ok := request.(proto.Message)
	if !ok {
		return nil
	}
	if err := decodeFailure(message); err != nil {
		return err
	}
	return validate.Message(message)
}
