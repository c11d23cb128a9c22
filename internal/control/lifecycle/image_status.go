package lifecycle

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// EdgeAnswer is what one edge says of an image.
type EdgeAnswer struct {
	EdgeID string
	// Prepares is false for an edge with no cache, and for one of the first release.
	Live, Prepares bool
	// Status is nil until it has answered.
	Status *v1.ImageStatus
}

func (a EdgeAnswer) isAwaited() bool { return a.Live && a.Prepares && a.Status == nil }

func isLive(a EdgeAnswer) bool { return a.Live }

// AllHaveAnswered reports whether some edge is live, and none has yet to answer.
func AllHaveAnswered(answers []EdgeAnswer) bool {
	return slices.ContainsFunc(answers, isLive) && !slices.ContainsFunc(answers, EdgeAnswer.isAwaited)
}

const noLiveEdge = "no boot edge is live; the first to start will prepare it"

// HasNoEdge reports whether a status is of an image that no edge is there to prepare.
func HasNoEdge(status *v1.ImageStatus) bool { return status.GetMessage() == noLiveEdge }

// ImageStatus makes one status of the edges' answers. It is PREPARING until all are done, and then the best that any has
// reached: a machine need not ask the edges that lack the image.
func ImageStatus(image *v1.Image, answers []EdgeAnswer) *v1.ImageStatus {
	if i := slices.IndexFunc(answers, EdgeAnswer.isAwaited); i >= 0 {
		return &v1.ImageStatus{Phase: v1.ImageStatus_PREPARING, Message: "waiting for edge " + answers[i].EdgeID}
	}
	anyLive := slices.ContainsFunc(answers, isLive)
	// With none live, what they last finished stands.
	answers = slices.DeleteFunc(slices.Clone(answers), func(a EdgeAnswer) bool {
		if anyLive {
			return !a.Live || !a.Prepares
		}
		return a.Status == nil || a.Status.GetPhase() == v1.ImageStatus_PREPARING
	})
	if len(answers) == 0 {
		return unprepared(image, anyLive)
	}

	chosen := slices.MinFunc(answers, func(a, b EdgeAnswer) int { return compareStatuses(a.Status, b.Status) })
	status := proto.CloneOf(chosen.Status)
	if status.GetPhase() != v1.ImageStatus_READY {
		if status.GetMessage() != "" && len(answers) > 1 {
			status.Message = "on edge " + chosen.EdgeID + ": " + status.GetMessage()
		}
		return status
	}
	for _, other := range answers {
		if other.Status.GetPhase() != v1.ImageStatus_READY {
			lack := fmt.Sprintf("edge %s lacks it: %s", other.EdgeID, other.Status.GetMessage())
			status.Message = strings.TrimPrefix(status.GetMessage()+"; "+lack, "; ")
		}
	}
	return status
}

// phasesByWeight has first the phase that decides an image's status.
var phasesByWeight = []v1.ImageStatus_Phase{v1.ImageStatus_PREPARING, v1.ImageStatus_READY, v1.ImageStatus_FAILED, v1.ImageStatus_DIRECT}

func compareStatuses(a, b *v1.ImageStatus) int {
	if a.GetPhase() != b.GetPhase() {
		return slices.Index(phasesByWeight, a.GetPhase()) - slices.Index(phasesByWeight, b.GetPhase())
	}
	if a.GetStage() != b.GetStage() {
		return strings.Compare(a.GetStage(), b.GetStage()) // "downloading" comes before "unpacking"
	}
	return cmp.Compare(a.GetDoneBytes(), b.GetDoneBytes())
}

func unprepared(image *v1.Image, anyLive bool) *v1.ImageStatus {
	const noCache = "no live boot edge has an image cache"
	switch {
	case !anyLive:
		return &v1.ImageStatus{Phase: v1.ImageStatus_PREPARING, Message: noLiveEdge}
	case OnlyEdgesCanFetch(image):
		return &v1.ImageStatus{Phase: v1.ImageStatus_FAILED, Message: noCache + ", and machines cannot fetch this image themselves"}
	}
	return &v1.ImageStatus{Phase: v1.ImageStatus_DIRECT, Message: noCache}
}

// DescribeProgress says in a few words how far the preparation of an image has come.
func DescribeProgress(status *v1.ImageStatus) string {
	switch {
	case status.GetStage() == "":
		return cmp.Or(status.GetMessage(), "starting")
	case status.GetTotalBytes() == 0:
		return fmt.Sprintf("%s, at %d MiB", status.GetStage(), status.GetDoneBytes()>>20)
	}
	return fmt.Sprintf("%s, at %d of %d MiB", status.GetStage(), status.GetDoneBytes()>>20, status.GetTotalBytes()>>20)
}
