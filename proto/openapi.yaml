# What the protos do not say of the REST API.
openapiOptions:
  file:
    - file: metalrun/v1/boot.proto
      option:
        info: {title: metalrun, version: v1}
        securityDefinitions:
          security:
            bearer: {type: TYPE_API_KEY, in: IN_HEADER, name: Authorization, description: '"Bearer", a space and the token.'}
        security:
          - securityRequirement: {bearer: {}}
