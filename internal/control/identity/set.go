package identity

import (
	"slices"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Set finds the conflicts among the machines of a file. Its zero value is empty.
type Set struct {
	// byKey has the first holder of any part of a key, and byPart the first of each part.
	byKey  map[string]holder
	byPart map[Claim]holder
}

type holder struct {
	machineID string
	field     Field
}

// Add returns a machine's conflicts with those added before it, one for each field.
func (s *Set) Add(machine *v1.Machine) []Conflict {
	if s.byKey == nil {
		s.byKey = map[string]holder{}
		s.byPart = map[Claim]holder{}
	}
	id := machine.GetMachineId()
	claims := Of(machine)
	var conflicts []Conflict
	for _, claim := range claims {
		rival, found := s.rivalOf(claim)
		reported := slices.ContainsFunc(conflicts, func(c Conflict) bool { return c.Field == claim.Field })
		if found && rival.machineID != id && !reported {
			conflicts = append(conflicts, Conflict{MachineID: id, Field: claim.Field, RivalID: rival.machineID, RivalField: rival.field})
		}
	}
	for _, claim := range claims {
		if _, held := s.byKey[claim.Key]; !held {
			s.byKey[claim.Key] = holder{id, claim.Field}
		}
		part := Claim{Key: claim.Key, Part: claim.Part}
		if _, held := s.byPart[part]; !held {
			s.byPart[part] = holder{id, claim.Field}
		}
	}
	return conflicts
}

func (s *Set) rivalOf(claim Claim) (rival holder, found bool) {
	if claim.Part == "" {
		rival, found = s.byKey[claim.Key]
		return rival, found
	}
	rival, found = s.byPart[Claim{Key: claim.Key, Part: claim.Part}]
	if found {
		return rival, true
	}
	rival, found = s.byPart[Claim{Key: claim.Key}]
	return rival, found
}
