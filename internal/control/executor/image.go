package executor

import (
	"context"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// holdToVersion makes a task name the version of its image that the run has settled on.
func (j *job) holdToVersion(context.Context, *v1.WriteImageTask) error { return nil }
