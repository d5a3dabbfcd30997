# Generated from operator/src/api by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: redshankrestores.redshank.io
spec:
  group: redshank.io
  names:
    kind: RedshankRestore
    plural: redshankrestores
    singular: redshankrestore
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.redshank
      name: Redshank
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.preservedBackup
      name: Preserved
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Complete")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Replaces the data of a running Redshank, once, after making a backup of it. Its Services, passwords and certificates stay.
        properties:
          spec:
            description: Whose data to replace, and with what. It cannot be changed.
            properties:
              backup:
                description: A RedshankBackup in this namespace, of any topology and any number of shards.
                maxLength: 253
                nullable: true
                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                type: string
              preserveTo:
                description: |-
                  Where the backup of the data that is replaced goes. Left out, it is the destination of the archive, or with no
                  archive that of spec.backup.
                nullable: true
                properties:
                  azure:
                    description: In Azure Blob Storage.
                    nullable: true
                    properties:
                      account:
                        description: The storage account.
                        maxLength: 24
                        pattern: ^[a-z0-9]+$
                        type: string
                      container:
                        description: The container, which must exist.
                        maxLength: 63
                        pattern: ^[-a-z0-9]+$
                        type: string
                      credentialsSecret:
                        description: |-
                          A Secret with AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN.
                          It may also have in ca.crt the authority of a private endpoint.
                        maxLength: 253
                        nullable: true
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                      endpoint:
                        description: A URL in place of https://ACCOUNT.blob.core.windows.net.
                        maxLength: 512
                        nullable: true
                        pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                        type: string
                      path:
                        description: A folder or a file in the container.
                        maxLength: 512
                        nullable: true
                        pattern: ^[^\x00-\x1f\x7f]*$
                        type: string
                      serviceAccountName:
                        description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                        maxLength: 253
                        nullable: true
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - account
                    - container
                    type: object
                  gcs:
                    description: In Google Cloud Storage.
                    nullable: true
                    properties:
                      bucket:
                        description: The bucket, which must exist.
                        maxLength: 222
                        pattern: ^[-._a-z0-9]+$
                        type: string
                      credentialsSecret:
                        description: |-
                          A Secret with GOOGLE_SERVICE_ACCOUNT_KEY, the JSON key of a service account.
                          It may also have in ca.crt the authority of a private endpoint.
                        maxLength: 253
                        nullable: true
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                      endpoint:
                        description: A URL in place of https://storage.googleapis.com.
                        maxLength: 512
                        nullable: true
                        pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                        type: string
                      path:
                        description: A folder or a file in the bucket.
                        maxLength: 512
                        nullable: true
                        pattern: ^[^\x00-\x1f\x7f]*$
                        type: string
                      serviceAccountName:
                        description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                        maxLength: 253
                        nullable: true
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - bucket
                    type: object
                  s3:
                    description: In S3, or in a store that is compatible with it.
                    nullable: true
                    properties:
                      bucket:
                        description: The bucket, which must exist.
                        maxLength: 255
                        pattern: ^[-._a-zA-Z0-9]+$
                        type: string
                      checksums:
                        description: Each upload carries a SHA-256 checksum, which a bucket with Object Lock needs and some stores refuse.
                        nullable: true
                        type: boolean
                      credentialsSecret:
                        description: |-
                          A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. It may also have AWS_SESSION_TOKEN, and in ca.crt the
                          authority of a private store.
                        maxLength: 253
                        nullable: true
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                      encryption:
                        description: How the store encrypts what is written. Left out, the bucket decides.
                        nullable: true
                        properties:
                          bucketKey:
                            description: For KMS, whether to use an S3 Bucket Key, which saves calls to KMS. Left out, the bucket decides.
                            nullable: true
                            type: boolean
                          kmsKeyId:
                            description: For KMS, the key's id, alias or ARN. Left out, it is the account's key for S3.
                            maxLength: 2048
                            nullable: true
                            pattern: ^[-:/_a-zA-Z0-9]+$
                            type: string
                          type:
                            description: |-
                              AES256 is with the store's own keys, and KMS with a key of AWS KMS. CustomerKey is with AWS_SSE_CUSTOMER_KEY of
                              credentialsSecret, 32 bytes in base64, without which the files cannot be read.
                            enum:
                            - AES256
                            - KMS
                            - CustomerKey
                            type: string
                        required:
                        - type
                        type: object
                      endpoint:
                        description: The URL of a store other than AWS, such as https://s3.example.com.
                        maxLength: 512
                        nullable: true
                        pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                        type: string
                      path:
                        description: A folder or a file in the bucket.
                        maxLength: 512
                        nullable: true
                        pattern: ^[^\x00-\x1f\x7f]*$
                        type: string
                      region:
                        description: Left out, it is us-east-1.
                        maxLength: 64
                        nullable: true
                        pattern: ^[-a-zA-Z0-9]+$
                        type: string
                      serviceAccountName:
                        description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                        maxLength: 253
                        nullable: true
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                      virtualHosted:
                        description: The bucket is part of the host name, and not of the path. An endpoint is still given without it.
                        nullable: true
                        type: boolean
                    required:
                    - bucket
                    type: object
                  volume:
                    description: On a volume.
                    nullable: true
                    properties:
                      claimName:
                        description: A PersistentVolumeClaim in this namespace.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                      path:
                        description: A folder or a file on the volume.
                        maxLength: 512
                        nullable: true
                        pattern: ^[^\x00-\x1f\x7f]*$
                        type: string
                    required:
                    - claimName
                    type: object
                type: object
                x-kubernetes-validations:
                - message: needs exactly one of s3, gcs, azure, volume
                  rule: '(has(self.s3) ? 1 : 0) + (has(self.gcs) ? 1 : 0) + (has(self.azure) ? 1 : 0) + (has(self.volume) ? 1 : 0) == 1'
              redshank:
                description: The Redshank in this namespace whose data is replaced.
                maxLength: 40
                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                type: string
              until:
                description: An instant in its archive, in RFC 3339, such as 2027-01-05T09:30:00Z. It can have a fraction of a second.
                format: date-time
                maxLength: 40
                nullable: true
                pattern: ^[12][-0-9]{9}T[:0-9]{8}(\.[0-9]{1,9})?(Z|[-+][01][0-9]:[0-5][0-9])$
                type: string
            required:
            - redshank
            type: object
            x-kubernetes-validations:
            - message: needs exactly one of until, backup
              rule: '(has(self.until) ? 1 : 0) + (has(self.backup) ? 1 : 0) == 1'
          status:
            default:
              observedGeneration: -1
            description: The state of the restore.
            nullable: true
            properties:
              conditions:
                description: |-
                  Complete is True once clients are served the restored data, and until then says why not. Failed is True once it
                  has been given up. Reconciling is True until either is, and Stalled if it has failed.
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              keys:
                description: How many keys were restored.
                format: int64
                nullable: true
                type: integer
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
              phase:
                description: How far it has got. Clients are refused from Closing until Opening is over.
                enum:
                - Pending
                - Preparing
                - Closing
                - Preserving
                - Loading
                - RollingBack
                - Opening
                - Complete
                - Failed
                - null
                nullable: true
                type: string
              preservedBackup:
                description: The RedshankBackup of the data that was replaced. Restoring it undoes this restore.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: RedshankRestore
        type: object
        x-kubernetes-validations:
        - message: metadata.name must be at most 40 characters, as longer names are made from it
          rule: size(self.metadata.name) <= 40
        - message: 'spec cannot be changed: make another restore'
          rule: self.spec == oldSelf.spec
    served: true
    storage: true
    subresources:
      status: {}
