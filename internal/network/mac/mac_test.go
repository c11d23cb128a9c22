package mac

import "testing"

func TestParseReadsEverySpelling(t *testing.T) {
	for _, s := range []string{
		"aa:bb:cc:0d:ee:ff", "AA-BB-CC-0D-EE-FF", "aabb.cc0d.eeff", "aa.bb.cc.0d.ee.ff", "AABBCC0DEEFF", "aabbcc-0deeff",
		"aabb-cc0d-eeff", "aa%3Abb%3acc%3A0d%3Aee%3Aff", "01-aa-bb-cc-0d-ee-ff", " aa:bb:cc:0d:ee:ff\n",
	} {
		if got, err := Parse(s); err != nil || got.String() != "aa:bb:cc:0d:ee:ff" {
			t.Errorf("Parse(%q) = %v, %v", s, got, err)
		}
	}
	if got, err := Parse("01-bb-cc-0d-ee-ff"); err != nil || got.String() != "01:bb:cc:0d:ee:ff" {
		t.Errorf("an address that itself starts with 01 gave %v, %v", got, err)
	}
}

func TestParseRefusesDamage(t *testing.T) {
	for _, s := range []string{
		"", "aa:bb:cc:dd:ee", "aa:bb:cc:dd:ee:ff:00", "aa:bb-cc:dd:ee:ff", "gg:bb:cc:dd:ee:ff", "5.25E+11",
		"aaabbaccaddaeeaff", "02-aa-bb-cc-dd-ee-ff", "aa:bb:cc:dd:ee:f\x00",
	} {
		if got, err := Parse(s); err == nil {
			t.Errorf("Parse(%q) = %v, want an error", s, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("01-aa-bb-cc-dd-ee-ff")
	f.Add("aabb.ccdd.eeff")
	f.Fuzz(func(t *testing.T, s string) {
		addr, err := Parse(s)
		if err != nil {
			return
		}
		if again, err := Parse(addr.String()); err != nil || again != addr {
			t.Fatalf("%q gave %v, which reads back as %v, %v", s, addr, again, err)
		}
	})
}
