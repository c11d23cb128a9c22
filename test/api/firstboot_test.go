package api_test

import (
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func TestWhatMayGoWrongAtTheFirstBootIsSaidBeforeTheRun(t *testing.T) {
	e := newEnv(t)
	const noHeader = `{"profile_id": "p", "role": "web", "user_data": "packages: [nginx]"}`
	wantText(t, e.rest(200, "POST", "/v1/boot-profiles", noHeader), "cloud-init ignores it")
	const badTemplate = `{"profile_id": "p", "role": "web", "user_data": "#!/bin/sh\n{{ x }}"}`
	wantText(t, e.rest(400, "POST", "/v1/boot-profiles", badTemplate), "profile.user_data", "verbatim: true")
	e.register(`{"machine_id": "m", "labels": {"role": "web"}, ` +
		`"spec": {"image": "os", "mac_addresses": ["02:00:00:00:00:01"], "network": {
		"ethernets": [{"name": "eno1", "mac_address": "02:00:00:00:00:01"}], "vlans": [{"name": "prod", "link": "eno1", "id": 20}]}}}`)

	for _, answer := range []string{
		e.rest(200, "POST", "/v1/runs", `{"machine_id": "m", "request_id": "r", "type": "REPAVE", "validate_only": true}`),
		e.rest(200, "GET", "/v1/boot:explain?mac=02:00:00:00:00:01", ""),
		must(v1.NewRolloutServiceClient(e.conn).PreviewRollout(e.ctx, &v1.PreviewRolloutRequest{
			Rollout: &v1.StartRolloutRequest{Filter: "machine_id=m", Type: "REPAVE"},
		}))(t).String(),
	} {
		wantText(t, answer, "profile p: user_data: cloud-init ignores it", "the VLAN id of prod")
	}
	if warnings := e.start("m", "REBOOT", "").GetWarnings(); len(warnings) > 0 {
		t.Errorf("a reboot is no first boot, and has the warnings %q", warnings)
	}
}

func TestARepaveWhoseSeedCannotBeMadeIsRefused(t *testing.T) {
	e := newEnv(t)
	e.rest(200, "POST", "/v1/images", `{"image_id": "os", "url": "/files/os", "sha256_url": "/files/SUMS"}`)
	e.rest(200, "POST", "/v1/credentials", `{"credential_id": "bmc", "username": "u", "password": "p"}`)
	e.rest(200, "POST", "/v1/boot-profiles",
		`{"profile_id": "p", "role": "web", "user_data": "#cloud-config\nfqdn: {{.Labels.rack}}.example.com"}`)
	e.register(`{"machine_id": "m", "labels": {"role": "web"}, "spec": {"provider": "datacenter", "image": "os",
		"bmc_endpoint": "127.0.0.1:1", "bmc_credential_ref": "bmc", "mac_addresses": ["02:00:00:00:00:01"]}}`)
	refusal := e.rest(400, "POST", "/v1/runs", `{"machine_id": "m", "request_id": "r", "type": "REPAVE"}`)
	wantText(t, refusal, "no cloud-init seed", "user_data: line 2", "has no label", "rack")
	wantEqual(t, e.machine("m").GetStatus().GetLastRunId(), "")
}
