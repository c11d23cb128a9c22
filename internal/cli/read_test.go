package cli

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"
	"testing"

	textunicode "golang.org/x/text/encoding/unicode"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func read(text []byte, into proto.Message) error {
	return (&app{in: bytes.NewReader(text)}).readResource("-", into)
}

func TestAFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	const text = "labels:\n  site: Zürich\n  rack: 007\nspec: {mac_addresses: [52:54:00:12:34:56]}\n"
	want := &v1.Machine{Labels: map[string]string{"site": "Zürich", "rack": "007"}, Spec: &v1.MachineSpec{MacAddresses: []string{"52:54:00:12:34:56"}}}
	wide, _ := textunicode.UTF16(textunicode.LittleEndian, textunicode.UseBOM).NewEncoder().String(text)
	for _, saved := range []string{text, "\ufeff" + text, wide, strings.ReplaceAll(text, "\n", "\r\n"), "---\n" + text + "---\n", protojson.Format(want)} {
		if got := new(v1.Machine); read([]byte(saved), got) != nil || !proto.Equal(got, want) {
			t.Errorf("%q gave %v, %v", saved, got, read([]byte(saved), new(v1.Machine)))
		}
	}
	for saved, cause := range map[string]string{"labels: {site: Z\xfcrich}": "not UTF-8", text + "---\n" + text: "2 documents", "spec: &a {root_disk: *a}": "without bound"} {
		if err := read([]byte(saved), new(v1.Machine)); !strings.Contains(fmt.Sprint(err), cause) {
			t.Errorf("%q gave %v", saved, err)
		}
	}
}

// What the CLI can read, it can print and read back.
func FuzzReadResource(f *testing.F) {
	f.Add([]byte("plan_id: p\nsteps:\n- &s {name: 'no', max_retries: 0, ssh: {command: \"a\\n  b\", sudo: yes}}\n- *s\n"))
	f.Fuzz(func(t *testing.T, text []byte) {
		plan, again, printed := new(v1.Plan), new(v1.Plan), new(bytes.Buffer)
		if read(text, plan) != nil {
			return
		}
		if err := cmp.Or((&app{out: printed}).encode(plan), read(printed.Bytes(), again)); err != nil || !proto.Equal(plan, again) {
			t.Fatalf("%v came back as %v, %v from\n%s", plan, again, err, printed)
		}
	})
}
