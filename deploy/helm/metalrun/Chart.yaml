apiVersion: v2
name: metalrun
description: Bare-metal provisioning on Postgres
type: application
version: 0.1.0
