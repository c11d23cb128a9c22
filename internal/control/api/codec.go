package api

import (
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

func serverCodec() codec  { return codec{CodecV2: encoding.GetCodecV2("proto")} }
func gatewayCodec() codec { return codec{CodecV2: encoding.GetCodecV2("proto"), sendsRequests: true} }

func (c codec) Unmarshal(data mem.BufferSlice, into any) error {
	err := c.CodecV2.Unmarshal(data, into)
	if err == nil {
		return nil
	}
	message, ok := into.(proto.Message)
	if !ok || c.sendsRequests {
		return err
	}
	proto.Reset(message)
	message.ProtoReflect().SetUnknown(encodeFailure(err))
	return nil
}

// Marshal does the same for the REST gateway, whose request may have bad UTF-8 from a URL.
func (c codec) Marshal(from any) (mem.BufferSlice, error) {
	data, err := c.CodecV2.Marshal(from)
	if err == nil {
		return data, nil
	}
	message, ok := from.(proto.Message)
	if !ok || !c.sendsRequests {
		return data, err
	}
	if textErr := validate.Text(message.ProtoReflect()); textErr != nil {
		err = textErr
	}
	return mem.BufferSlice{mem.SliceBuffer(encodeFailure(err))}, nil
}

func encodeFailure(err error) []byte {
	tag := protowire.AppendTag(nil, decodeFailureField, protowire.BytesType)
	return protowire.AppendString(tag, err.Error())
}

// decodeFailure returns the failure that the codec has noted in a request, or nil.
func decodeFailure(message proto.Message) error {
	unknown := message.ProtoReflect().GetUnknown()
	number, _, tagBytes := protowire.ConsumeTag(unknown)
	if tagBytes <= 0 || number != decodeFailureField {
		return nil
	}
	cause, _ := protowire.ConsumeString(unknown[tagBytes:])
	return fault.Invalid("request", "%s", cause)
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
