version: v2
modules:
  - path: proto
    lint:
      use: [STANDARD, COMMENT_SERVICE, COMMENT_RPC]
      # Enum values are bare (READY), and methods return the resource itself, as in Google's AIPs.
      except: [ENUM_VALUE_PREFIX, RPC_REQUEST_RESPONSE_UNIQUE, RPC_RESPONSE_STANDARD_NAME]
    breaking:
      use: [FILE]
  # Imports, printed by tools/protodeps so that no registry is needed.
  - path: .protodeps
