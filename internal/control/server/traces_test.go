package server

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestBothServersOfAProcessRefuseBadTraceSettings(t *testing.T) {
	collector := httptest.NewServer(http.NotFoundHandler())
	defer collector.Close()
	t.Setenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", collector.URL)
	t.Setenv("OTEL_TRACES_EXPORTER", "otlp")
	t.Setenv("OTEL_SDK_DISABLED", "false")
	t.Setenv("OTEL_RESOURCE_ATTRIBUTES", "a-name-with-no-value")

	for _, service := range []string{"metalrun-apiserver", "metalrun-executor"} {
		if _, err := exportTraces(t.Context(), service, slog.New(slog.DiscardHandler)); err == nil {
			t.Errorf("%s took the settings", service)
		}
	}
}
