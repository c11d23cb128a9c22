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

// ImageStatus makes one status of the edges' answers.
func ImageStatus(image *v1.Image, answers []EdgeAnswer) *v1.ImageStatus {
	if i := slices.IndexFunc(answers, EdgeAnswer.isAwaited); i >= 0 {
		return &v1.ImageStatus{Phase: v1.ImageStatus_PREPARING, Message: "waiting for edge " + answers[i].EdgeID}
	}
	answers = answersThatCount(image, answers)
	if len(answers) == 0 {
		return &v1.ImageStatus{Phase: v1.ImageStatus_PREPARING, Message: noLiveEdge}
	}
	chosen := slices.MinFunc(answers, func(a, b EdgeAnswer) int {
		return cmp.Or(
			cmp.Compare(rank(image, a.Status), rank(image, b.Status)),
			cmp.Compare(a.Status.GetStage(), b.Status.GetStage()), // "downloading" comes before "unpacking"
			cmp.Compare(a.Status.GetDoneBytes(), b.Status.GetDoneBytes()))
	})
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

// answersThatCount returns those of the live edges. With none live, what the others last finished stands.
func answersThatCount(image *v1.Image, all []EdgeAnswer) []EdgeAnswer {
	var live, finished []EdgeAnswer
	for _, answer := range all {
		switch {
		case answer.Live && !answer.Prepares:
			answer.Status = withNoCache(image)
			live = append(live, answer)
		case answer.Live:
			live = append(live, answer)
		case answer.Status != nil && answer.Status.GetPhase() != v1.ImageStatus_PREPARING:
			finished = append(finished, answer)
		}
	}
	if len(live) > 0 {
		return live
	}
	return finished
}

func withNoCache(image *v1.Image) *v1.ImageStatus {
	const noCache = "the edge has no image cache"
	if OnlyEdgesCanFetch(image) {
		return &v1.ImageStatus{Phase: v1.ImageStatus_FAILED, Message: noCache + ", and machines cannot fetch this image themselves"}
	}
	return &v1.ImageStatus{Phase: v1.ImageStatus_DIRECT, Message: noCache}
}

// The answer with the first of these ranks decides an image's status.
const (
	rankPreparing = iota
	// The machines of that edge would download the same bad file, and lose their OS over it.
	rankBadFile
	rankReady
	// Its source may have something newer than this copy.
	rankReadyWithNoSource
	// The machines of that edge would fail with nothing written, and others need not ask it.
	rankLacking
	rankDirect
	// Each edge has a folder of its own, so another may have the file.
	rankNotInFolder
)

func rank(image *v1.Image, status *v1.ImageStatus) int {
	switch phase := status.GetPhase(); {
	case phase == v1.ImageStatus_PREPARING:
		return rankPreparing
	case phase == v1.ImageStatus_READY && status.GetMessage() == "":
		return rankReady
	case phase == v1.ImageStatus_READY:
		return rankReadyWithNoSource
	case phase == v1.ImageStatus_DIRECT:
		return rankDirect
	case status.GetMissing() && strings.HasPrefix(image.GetUrl(), "/"):
		return rankNotInFolder
	case status.GetMissing() || OnlyEdgesCanFetch(image):
		return rankLacking
	}
	return rankBadFile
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
