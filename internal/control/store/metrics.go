package store

import (
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// metric describes one of the store's figures.
func metric(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("metalrun_"+name, help, labels, nil)
}

var (
	poolConnections = metric("db_pool_connections", "Connections of this process's main pool.", "state")
	poolSize        = metric("db_pool_size", "The most connections that the pool may have.")
	poolWait        = metric("db_pool_wait_seconds_total", "Time spent waiting for a connection.")

	queueDepth  = metric("queue_runs", "Active runs, by whether an executor has claimed them.", "state")
	queueAge    = metric("queue_oldest_seconds", "Age of the oldest run that waits for an executor.")
	executorsUp = metric("executors", "Executors whose lease stands.")
	relayLag    = metric("event_relay_lag_seconds", "Age of the oldest event that readers cannot see yet.")
	deliveryLag = metric("event_delivery_lag_seconds",
		"Age of the oldest event that NATS or a webhook has not been offered or has not taken.", "receiver")
	machineCount = metric("machines", "Machines by effective state.", "state")
	needingCare  = metric("machines_with_condition", "Machines that are not retired and have a condition.", "condition")
	edgeLag      = metric("edges_lag_seconds", "Age of the oldest change that an edge lacks.", "edge")
	edgeLive     = metric("edges_live", "1 if an edge has reported in the last 15 seconds.", "edge")
)

// sendFunc takes one figure.
type sendFunc func(desc *prometheus.Desc, value float64, labels ...string)

// figure is a reading that is kept to be sent again.
type figure struct {
	desc   *prometheus.Desc
	value  float64
	labels []string
}

// collector sends figures that it cannot describe beforehand.
type collector func(send sendFunc)

func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(to chan<- prometheus.Metric) {
	c(func(desc *prometheus.Desc, value float64, labels ...string) {
		kind := prometheus.GaugeValue
		if desc == poolWait {
			kind = prometheus.CounterValue
		}
		to <- prometheus.MustNewConstMetric(desc, kind, value, labels...)
	})
}

// PoolMetrics reports this process's connections.
func (s *Store) PoolMetrics() prometheus.Collector {
	return collector(func(send sendFunc) {
		stat := s.pool.Stat()
		send(poolConnections, float64(stat.AcquiredConns()), "busy")
		send(poolConnections, float64(stat.IdleConns()), "idle")
		send(poolSize, float64(stat.MaxConns()))
		send(poolWait, stat.EmptyAcquireWaitTime().Seconds())
	})
}

// SiteMetrics reports the queue, the fleet and the lags, which are the same from any replica. They are
// read at most every 5 seconds, since /metrics needs no token, and are absent while the database is.
func (s *Store) SiteMetrics() prometheus.Collector {
	var mu sync.Mutex
	var readAt time.Time
	var cached []figure
	return collector(func(send sendFunc) {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(readAt) > 5*time.Second {
			cached = nil
			s.readGauges(func(desc *prometheus.Desc, value float64, labels ...string) {
				cached = append(cached, figure{desc: desc, value: value, labels: labels})
			})
			readAt = time.Now()
		}
		for _, f := range cached {
			send(f.desc, f.value, f.labels...)
		}
	})
}

// readGauges leaves out the figures that it cannot read.
func (s *Store) readGauges(send sendFunc) {
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
	defer cancel()
	if queue, err := s.q.QueueGauges(ctx); err == nil {
		send(queueDepth, float64(queue.Waiting), "waiting")
		send(queueDepth, float64(queue.Claimed), "claimed")
		send(queueAge, queue.OldestSeconds)
		send(executorsUp, float64(queue.Executors))
		send(relayLag, queue.RelaySeconds)
	}
	if states, err := s.q.MachineGauges(ctx); err == nil {
		var needIntervention, degraded int64
		for _, row := range states {
			send(machineCount, float64(row.Machines), row.EffectiveState)
			if row.EffectiveState != v1.MachineStatus_RETIRED.String() {
				needIntervention += row.NeedIntervention
				degraded += row.Degraded
			}
		}
		send(needingCare, float64(needIntervention), providers.NeedsIntervention)
		send(needingCare, float64(degraded), providers.Degraded)
	}
	receivers, _ := s.q.DeliveryGauges(ctx)
	for _, receiver := range receivers {
		send(deliveryLag, receiver.LagSeconds, receiver.Name)
	}
	known, _ := s.Edges(ctx, Query{Limit: 1000})
	for _, edge := range known.Items {
		send(edgeLag, edge.GetLagSeconds(), edge.GetEdgeId())
		live := 0.0
		if edge.GetLive() {
			live = 1
		}
		send(edgeLive, live, edge.GetEdgeId())
	}
}
