package secrets

import (
	"bytes"
	"errors"
	"testing"
)

func TestASecretOpensOnlyWithItsKeyAndName(t *testing.T) {
	box, err := NewBox("one key")
	if err != nil {
		t.Fatal(err)
	}
	other, err := NewBox("another key")
	if err != nil {
		t.Fatal(err)
	}
	sealed := box.Seal("a", []byte("secret"))
	if opened, err := box.Open("a", sealed); err != nil || string(opened) != "secret" {
		t.Errorf("got %q, %v", opened, err)
	}
	if bytes.Equal(sealed, box.Seal("a", []byte("secret"))) {
		t.Error("sealing twice gave the same bytes")
	}
	if _, err := box.Open("b", sealed); err == nil {
		t.Error("it opened under another name")
	}
	if _, err := box.Open("a", sealed[:6]); err == nil {
		t.Error("it opened when cut short")
	}
	if _, err := other.Open("a", sealed); !errors.Is(err, ErrWrongKey) {
		t.Errorf("another key gave %v", err)
	}
}
