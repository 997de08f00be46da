/* Counts the bytes that one rank asks to receive from others, through MPI's profiling interface.
   Each call has an ordinary form and one for large counts, whose name ends in _c. */
#include <mpi.h>

long long received_bytes = 0;

static void add(MPI_Count count, MPI_Datatype type) {
    MPI_Count size = 0;
    if (count > 0) PMPI_Type_size_c(type, &size);
    received_bytes += count * size;
}

static int rank_in(MPI_Comm comm) { int rank; PMPI_Comm_rank(comm, &rank); return rank; }
static int size_of(MPI_Comm comm) { int size; PMPI_Comm_size(comm, &size); return size; }

static int sources_in(MPI_Comm comm) {
    int sources, destinations, weighted;
    PMPI_Dist_graph_neighbors_count(comm, &sources, &destinations, &weighted);
    return sources;
}

#define FROM_OTHERS for (int r = 0; r < size_of(comm); r++) if (r != rank_in(comm)) add(counts[r], type)
#define FROM_NEIGHBOURS for (int r = 0; r < sources_in(comm); r++) add(counts[r], type)
#define SENT(COUNT) const void *out, COUNT sent, MPI_Datatype sent_type
#define SENT_V(COUNT, AT) const void *out, const COUNT sent[], const AT sent_at[], MPI_Datatype sent_type
#define GOT(COUNT) void *in, COUNT count, MPI_Datatype type
#define GOT_V(COUNT, AT) void *in, const COUNT counts[], const AT at[], MPI_Datatype type
#define WRAP(NAME, PARAMETERS, ARGUMENTS, COUNTING) int MPI_##NAME PARAMETERS { COUNTING; return PMPI_##NAME ARGUMENTS; }

#define WRAP_ALL(C, COUNT, AT) \
    WRAP(Recv##C, (GOT(COUNT), int from, int tag, MPI_Comm comm, MPI_Status *status), \
         (in, count, type, from, tag, comm, status), add(count, type)) \
    WRAP(Irecv##C, (GOT(COUNT), int from, int tag, MPI_Comm comm, MPI_Request *request), \
         (in, count, type, from, tag, comm, request), add(count, type)) \
    WRAP(Mrecv##C, (GOT(COUNT), MPI_Message *message, MPI_Status *status), \
         (in, count, type, message, status), add(count, type)) \
    WRAP(Recv_init##C, (GOT(COUNT), int from, int tag, MPI_Comm comm, MPI_Request *request), \
         (in, count, type, from, tag, comm, request), add(count, type)) \
    WRAP(Bcast##C, (GOT(COUNT), int root, MPI_Comm comm), \
         (in, count, type, root, comm), add(count * (root != rank_in(comm)), type)) \
    WRAP(Allreduce##C, (const void *out, GOT(COUNT), MPI_Op op, MPI_Comm comm), \
         (out, in, count, type, op, comm), add(count * (size_of(comm) > 1), type)) \
    WRAP(Allgather##C, (SENT(COUNT), GOT(COUNT), MPI_Comm comm), \
         (out, sent, sent_type, in, count, type, comm), add(count * (size_of(comm) - 1), type)) \
    WRAP(Alltoall##C, (SENT(COUNT), GOT(COUNT), MPI_Comm comm), \
         (out, sent, sent_type, in, count, type, comm), add(count * (size_of(comm) - 1), type)) \
    WRAP(Allgatherv##C, (SENT(COUNT), GOT_V(COUNT, AT), MPI_Comm comm), \
         (out, sent, sent_type, in, counts, at, type, comm), FROM_OTHERS) \
    WRAP(Gatherv##C, (SENT(COUNT), GOT_V(COUNT, AT), int root, MPI_Comm comm), \
         (out, sent, sent_type, in, counts, at, type, root, comm), if (root == rank_in(comm)) FROM_OTHERS) \
    WRAP(Scatterv##C, (SENT_V(COUNT, AT), GOT(COUNT), int root, MPI_Comm comm), \
         (out, sent, sent_at, sent_type, in, count, type, root, comm), add(count * (root != rank_in(comm)), type)) \
    WRAP(Alltoallv##C, (SENT_V(COUNT, AT), GOT_V(COUNT, AT), MPI_Comm comm), \
         (out, sent, sent_at, sent_type, in, counts, at, type, comm), FROM_OTHERS) \
    WRAP(Neighbor_alltoallv##C, (SENT_V(COUNT, AT), GOT_V(COUNT, AT), MPI_Comm comm), \
         (out, sent, sent_at, sent_type, in, counts, at, type, comm), FROM_NEIGHBOURS) \
    WRAP(Ineighbor_alltoallv##C, (SENT_V(COUNT, AT), GOT_V(COUNT, AT), MPI_Comm comm, MPI_Request *request), \
         (out, sent, sent_at, sent_type, in, counts, at, type, comm, request), FROM_NEIGHBOURS)

WRAP_ALL(, int, int)
WRAP_ALL(_c, MPI_Count, MPI_Aint)
