# The least that metalrun needs in a cluster whose machines it manages. Apply it there, and register the
# cluster with a kubeconfig that has the token of this account.
apiVersion: v1
kind: ServiceAccount
metadata: {name: metalrun, namespace: kube-system}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: metalrun}
rules:
  # create carries an operator's cordon over to a reinstalled node.
  - {apiGroups: [""], resources: [nodes], verbs: [get, list, watch, patch, delete, create]}
  - {apiGroups: [""], resources: [pods], verbs: [get, list]}
  - {apiGroups: [""], resources: [pods/eviction], verbs: [create]}
  - {apiGroups: [apps], resources: [daemonsets], verbs: [get]}
  - {apiGroups: [""], resources: [configmaps], resourceNames: [cluster-info], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: metalrun}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: metalrun}
subjects: [{kind: ServiceAccount, name: metalrun, namespace: kube-system}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: metalrun, namespace: kube-node-lease}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: metalrun, namespace: kube-node-lease}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: metalrun}
subjects: [{kind: ServiceAccount, name: metalrun, namespace: kube-system}]
---
# Bootstrap tokens. It reads no secret. Leave these two out if the cluster has a join token of your own.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: metalrun, namespace: kube-system}
rules:
  - {apiGroups: [""], resources: [secrets], verbs: [create, delete]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: metalrun, namespace: kube-system}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: metalrun}
subjects: [{kind: ServiceAccount, name: metalrun, namespace: kube-system}]
