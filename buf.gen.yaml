version: v2
inputs:
  - directory: proto
plugins:
  - local: [go, tool, protoc-gen-go]
    out: gen
    opt: paths=source_relative
  - local: [go, tool, protoc-gen-go-grpc]
    out: gen
    opt: paths=source_relative
  - local: [go, tool, protoc-gen-grpc-gateway]
    out: gen
    opt: paths=source_relative
  - local: [go, tool, protoc-gen-openapiv2]
    out: gen/openapi
    strategy: all
    opt: [allow_merge=true, merge_file_name=metalrun, json_names_for_fields=false, openapi_configuration=proto/openapi.yaml]
