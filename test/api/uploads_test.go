package api_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/server"
)

func TestAnUploadMustBeWholeAndGoesWhenNothingNamesIt(t *testing.T) {
	e := newEnv(t, func(c *server.Config) { c.RunRetention = time.Second })
	images := v1.NewImageServiceClient(e.conn)
	const size = 1<<20 + 5
	named, stray := strings.Repeat("a", 64), strings.Repeat("b", 64)
	upload := func(sha256 string, index int32, bytes int) error {
		part := &v1.UploadImagePartRequest{Sha256: sha256, FileBytes: size, Index: index, Data: make([]byte, bytes)}
		return errOf(images.UploadImagePart(e.ctx, part))
	}
	image := fmt.Sprintf(`{"image_id": "os", "url": "upload:%s"}`, named)

	wantCode(t, upload(named, 0, 5), codes.InvalidArgument, "must have 1048576 bytes")
	wantCode(t, upload(named, 2, 5), codes.InvalidArgument, "past the end")
	wantCode(t, upload(named, 1, 5), codes.OK)
	wantCode(t, upload(named, 1, 5), codes.OK)
	wantText(t, e.rest(400, "POST", "/v1/images", image), "not been uploaded whole")
	wantCode(t, upload(named, 0, 1<<20), codes.OK)
	wantText(t, e.rest(200, "POST", "/v1/images", image), "PREPARING", "no boot edge is live")
	wantCode(t, upload(stray, 1, 5), codes.OK)

	must(e.database().Exec(e.ctx, "UPDATE image_parts SET stored_at = now() - interval '2 days'"))(t)
	e.startExecutor()
	read := func(sha256 string) error {
		request := &v1.ReadImagePartRequest{Sha256: sha256, Index: 1}
		return errOf(v1.NewPreparationServiceClient(e.conn).ReadImagePart(withToken(e.ctx, edgeToken), request))
	}
	for read(stray) == nil {
		time.Sleep(50 * time.Millisecond)
	}
	wantCode(t, read(stray), codes.NotFound)
	wantCode(t, read(named), codes.OK)
}
